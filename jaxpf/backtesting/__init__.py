"""Forecasts from past origins, as they could have been made then, and their scores."""
