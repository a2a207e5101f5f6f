"""What normalisation does once the runs are aligned: their final factors, and what the user is told."""
