"""The numerical core: patches, fits and blending on plain arrays, without DOLFINx or MPI."""
