"""From images to the optics."""
