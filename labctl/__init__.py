"""Control a high-contrast imaging testbed and measure the cross-polarized field in its dark hole."""
