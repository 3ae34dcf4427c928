"""Probing the cross field."""
