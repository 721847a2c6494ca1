"""File formats: text in, plain NumPy records out. Never imports JAX."""
