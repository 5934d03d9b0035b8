"""Dense work on single cells, in batches: sample the data, integrate, glue the results."""
