"""A run as a value: job files, delivery to single files, and tables of predictions."""
