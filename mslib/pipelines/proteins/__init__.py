"""Internal. From features to peptides and protein groups, in the one way that profile, classify and export share."""
