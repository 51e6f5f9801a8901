"""Simulating states and observations from a model."""
