"""Meters that follow the source's power."""
