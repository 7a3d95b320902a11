"""Distances, the KD-tree and its searches, decimation and masks."""
