"""Pictures that stand outside a run's page."""
