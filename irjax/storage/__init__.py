"""Saving and loading bases and results."""
