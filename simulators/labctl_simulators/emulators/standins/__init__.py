"""Modules that take the place of a vendor's, in the driver's process. They know nothing of the optics."""
