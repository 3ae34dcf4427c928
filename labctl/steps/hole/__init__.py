"""Digging the dark hole, and keeping it dark."""
