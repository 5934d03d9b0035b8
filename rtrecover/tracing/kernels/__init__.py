"""The compiled loops that move particles. They know only arrays."""
