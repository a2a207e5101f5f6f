"""Internal. Raw LC-MS runs: mzML, mzMLb, mzXML and netCDF."""
