"""Panels as the algorithms take them: the members' own parameters, their data stacked, and their results."""
