"""Data and time: observations, covariates, calendars and time grids.

A caller's times or dates go one way: `clock.py` turns them into a `Clock`, and everything else
asks the clock. Times stay on the host in float64, since float32 cannot tell apart the hours of 2020.
"""
