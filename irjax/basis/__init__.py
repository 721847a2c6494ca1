"""The frozen bases: pytrees of JAX arrays, built from the offline expansion."""
