"""The verbs of a procedure."""
