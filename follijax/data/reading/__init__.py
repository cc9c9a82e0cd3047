"""From a file to tidy rows."""
