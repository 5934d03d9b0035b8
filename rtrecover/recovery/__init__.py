"""`recover`, `Recovery` and `recover_gradient`: the patch fit for DOLFINx's spaces and MPI."""
