"""The compiled loops over cells."""
