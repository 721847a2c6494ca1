"""Fits to noisy data, and the check of whether a function fits in its basis."""
