"""Linear algebra for kernel systems and grids. Kernels arrive as compiled formulas; no solver knows one by name."""
