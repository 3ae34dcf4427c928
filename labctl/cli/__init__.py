"""The labctl command."""
