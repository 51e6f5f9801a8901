"""The reader's error."""


class DataError(ValueError):
    """A file cannot be read, or could be read in two ways. The message names the option that settles it."""
