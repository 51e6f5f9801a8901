"""The hidden states given the whole series."""
