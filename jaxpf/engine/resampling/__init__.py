"""Resampling: from a weighted swarm to the parents of the next."""
