"""One reader a file format. Each gives a `Source`."""
