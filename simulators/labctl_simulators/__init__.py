"""The optical truth, simulated devices and wire-level emulators."""
