"""Look at results: values at points, files for ParaView, and pictures."""
