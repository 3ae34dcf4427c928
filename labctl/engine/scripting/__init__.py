"""What a procedure script is, and what it is given."""
