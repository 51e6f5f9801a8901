"""Panels as the algorithms take them: the units' own parameters, and their results."""
