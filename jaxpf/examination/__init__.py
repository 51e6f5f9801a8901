"""`pf.check`: every check of a new model, with those that are too expensive for each call."""
