"""Internal. What `lcms` and `merge` add for small molecules: listed compounds, ion groups and MS2 spectra."""
