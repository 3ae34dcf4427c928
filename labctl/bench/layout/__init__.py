"""What follows from a bench file: its optics, its pixels and its mirror's reach."""
