"""Internal. Traces, isotope envelopes, features and screening, on the arrays of one run."""
