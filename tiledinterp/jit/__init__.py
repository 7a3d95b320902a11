"""The layer between our hot loops and Numba: compilation, its cache, and explicit vector arithmetic."""
