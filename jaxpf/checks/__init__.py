"""Checks of a model, its data and its runs.

A check takes a `Case`, and perhaps the states that a run sampled, and returns findings. It never warns.
Every algorithm calls `runs.before_run` and `runs.after_run`, which raise or warn from the findings, and
`pf.check` prints them.
"""
