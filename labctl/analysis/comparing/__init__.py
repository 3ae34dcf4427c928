"""`labctl compare`: cross fields or Jones pupils, against each other or a model."""
