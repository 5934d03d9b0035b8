"""`recover` and `Recovery`: the patch fit, applied to DOLFINx's spaces on any number of ranks."""
