"""Designing and choosing the large probes of the `crossed` method."""
