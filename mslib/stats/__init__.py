"""Internal. Profiles, mixtures, ranking and classification."""
