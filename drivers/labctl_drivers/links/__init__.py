"""The ways to reach a device: serial and TCP lines, and vendors' libraries."""
