"""Control over ZeroMQ."""
