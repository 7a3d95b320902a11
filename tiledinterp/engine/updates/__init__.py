"""Bringing an output up to date with inputs that have changed."""
