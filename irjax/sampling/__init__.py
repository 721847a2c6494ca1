"""Sparse sampling: contractions between IR coefficients, times and frequencies."""
