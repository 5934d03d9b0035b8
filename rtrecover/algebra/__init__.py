"""Small dense algebra on plain arrays: a matrix for each cell, or a tensor for each point."""
