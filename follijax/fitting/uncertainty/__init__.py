"""What the data determine: errors, profiles, the bootstrap, and the choice of further samples."""
