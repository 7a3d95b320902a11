"""Regularised least squares for the nodes of a grid. `regularised` is the way in."""
