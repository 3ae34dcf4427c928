"""The pairwise estimate of the dominant field, and electric field conjugation."""
