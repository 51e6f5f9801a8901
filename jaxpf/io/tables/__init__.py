"""From a file to a table of text, with every line accounted for."""
