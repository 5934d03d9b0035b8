"""The recovery operator: the bridge, the halo and the core, put together."""
