"""Grids on storage: the Zarr layout, the record of progress, and exports."""
