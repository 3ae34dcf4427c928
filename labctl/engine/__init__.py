"""Running, pausing and resuming procedures."""
