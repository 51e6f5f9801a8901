"""Posterior distributions of the parameters."""
