"""Polarizer stages: rotators, inserters, and their pairing."""
