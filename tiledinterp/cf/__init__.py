"""The CF conventions, read in one way for points and for rasters: axes, CRS, valid ranges, flags and layouts."""
