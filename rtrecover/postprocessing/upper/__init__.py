"""The upper bound of a flux's error, after Prager and Synge. `total` is where to start."""
