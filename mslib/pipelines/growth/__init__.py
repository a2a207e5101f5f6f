"""Internal. What `--add` and `--remove` share among the jobs: which files a result knows, and what has changed."""
