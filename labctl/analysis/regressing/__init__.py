"""`labctl regress`: from a run or a file to a cross field."""
