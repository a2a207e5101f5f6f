"""Internal. The runs' final factors once they are aligned, and what the user is told of them."""
