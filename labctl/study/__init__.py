"""A procedure over seeds and a grid of settings, on simulated benches."""
