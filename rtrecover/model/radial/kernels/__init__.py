"""The compiled evaluation of radial parts: `balls` and `screens` at a point, and their `sums`."""
