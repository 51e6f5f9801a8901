"""Families of models with a structure to exploit: linear, finite-state and compartmental."""
