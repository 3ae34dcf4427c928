"""The Python client: its line to a server, the devices behind it, and its events."""
