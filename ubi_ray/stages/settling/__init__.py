"""From a run's offers and the period's driving to what each driver is owed."""
