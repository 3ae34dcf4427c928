"""What is written down about runs, and where."""
