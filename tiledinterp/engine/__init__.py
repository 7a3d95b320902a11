"""From points, a grid and a method to tiles on Dask. It knows the method contract, and no method by name."""
