"""Kernel sums in linear time. `sums` is the way in."""
