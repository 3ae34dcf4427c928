"""One attempt at a run: who owns it, how it is stopped, and how it ends."""
