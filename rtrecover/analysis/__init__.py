"""The quantities of the paper's analysis: the canonical interpolant, and mesh structure."""
