"""Internal. The parameters of each job. Quick to import, so that mistakes are reported before Spark starts."""
