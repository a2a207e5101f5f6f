"""The formats of `mslib export`. Each of the first kind has a module here."""

MAP_FORMATS = ("apml", "consensusxml", "mztab", "msstats", "anndata", "table")
MALDI_FORMATS = ("spectra-mzml", "spectra-csv", "peaks-mzml", "peaks-csv")
