"""Solve the mixed system for one load after another: hybridised, or as a saddle point."""
