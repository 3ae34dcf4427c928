"""`labctl check`: whether each device answers, and does what its role asks."""
