"""From counts to the cross field."""
