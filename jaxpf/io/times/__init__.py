"""Which columns tell the time, what they say, and the order of the rows."""
