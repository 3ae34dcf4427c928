"""The process that answers. It computes nothing and touches no device, so it always answers at once."""
