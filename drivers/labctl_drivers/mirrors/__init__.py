"""Deformable mirrors, and the files that say how a surface becomes their commands."""
