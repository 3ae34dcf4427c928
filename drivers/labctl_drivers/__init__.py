"""Drivers for real devices, one protocol a module."""
