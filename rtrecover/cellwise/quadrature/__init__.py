"""The steps of the adaptive quadrature behind `integrate`."""
