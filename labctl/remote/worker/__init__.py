"""The process that owns the devices, runs procedures and publishes events."""
