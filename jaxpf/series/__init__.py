"""Data and time: observations, covariates, calendars and time grids."""
