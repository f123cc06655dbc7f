"""One experiment a file. Each yields a section of the results."""
