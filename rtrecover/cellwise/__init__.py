"""Dense work on single cells, in batches: sample the data, integrate, assemble the results."""
