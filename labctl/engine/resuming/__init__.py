"""Taking up a run that was stopped."""
