"""Internal. Operations on one spectrum, as plain arrays."""
