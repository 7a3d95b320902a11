"""The interpolation methods: settings in, a model out. NumPy in, NumPy out."""
