"""Internal. Warps, similarity, linking, clustering, binning and normalisation across runs."""
