"""Instruments imitated at the level of their bytes, all wired to one simulated optical bench."""
