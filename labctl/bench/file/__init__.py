"""The sections of a bench file, and its schema."""
