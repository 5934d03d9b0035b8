"""Communication between ranks: plain arrays and MPI, without DOLFINx."""
