"""Lasers, and the filters that choose their band."""
