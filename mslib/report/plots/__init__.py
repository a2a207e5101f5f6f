"""Internal. The sections of the report and their plots."""
