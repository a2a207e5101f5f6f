"""The formats of `mslib export`. Each of the first two kinds has a module here."""

MAP_FORMATS = ("apml", "consensusxml", "mztab", "msstats", "anndata", "table")
MS2_FORMATS = ("mgf", "gnps-csv")
MALDI_FORMATS = ("spectra-mzml", "spectra-csv", "peaks-mzml", "peaks-csv")
