"""Resampling: from weighted particles to the parents of the next generation."""
