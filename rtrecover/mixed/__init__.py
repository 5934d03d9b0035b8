"""The mixed method, and the postprocessing that needs its equation."""
