"""What CF attributes say of points: their axes, CRS, valid ranges and quality flags."""
