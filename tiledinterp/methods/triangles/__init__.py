"""The inner parts of `Linear` and `Natural`: a Delaunay triangulation that each tile builds for itself."""
