"""Internal. The session, the result store and the jobs. The only importer of pyspark."""
