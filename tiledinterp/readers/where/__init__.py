"""Choosing rows by a condition on their columns, such as ``quality_level >= 5 and year in (2019, 2020)``."""
