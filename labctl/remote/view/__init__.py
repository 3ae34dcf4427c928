"""`labctl view`: a read-only page, served on loopback by a client of the server."""
