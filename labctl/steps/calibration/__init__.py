"""Calibrating the camera, the optics and the crossed position."""
