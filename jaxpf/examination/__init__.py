"""`pf.check`: the checks of a new model that are too dear for every call."""
