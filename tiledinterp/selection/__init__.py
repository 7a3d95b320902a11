"""Cross-validation, the automatic choice of a method, and standard errors."""
