"""Particle filtering in JAX: likelihoods, hidden states and parameters of state-space models."""

import lazy_loader

__version__ = "0.3.0"

# Lazy, so that the command line can answer without JAX, and the library run without pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
