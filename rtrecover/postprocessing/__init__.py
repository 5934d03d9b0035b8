"""What is built from a solution: scalar, corrections, conservative flux and error bound."""
