"""Rating-factor tables from gradient-boosted insurance models."""
