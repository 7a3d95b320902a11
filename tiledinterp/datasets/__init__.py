"""Opening NetCDF, HDF5 and Zarr as xarray Datasets, in one way for points and for rasters."""
