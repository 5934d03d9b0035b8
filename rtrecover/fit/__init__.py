"""The patch fit of Bank and Li, on plain arrays, without DOLFINx or MPI."""
