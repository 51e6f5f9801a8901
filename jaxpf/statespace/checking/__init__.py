"""Checks of a model on values: its precision, its densities, and the cause of a failure."""
