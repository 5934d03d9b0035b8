"""The bridge between DOLFINx or Basix objects and plain arrays."""
