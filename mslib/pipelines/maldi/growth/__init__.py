"""Internal. What `mslib maldi --add` and `--remove` do beyond a build."""
