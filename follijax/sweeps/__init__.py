"""Many members of one model: sampling them, solving them in blocks, and storing the table."""
