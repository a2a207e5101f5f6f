"""What normalisation does once the runs are aligned: anchoring, and telling the user what was done."""
