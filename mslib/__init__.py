"""Raw mass spectra in, aligned and normalised intensity matrices out, on Apache Spark."""
