"""Finding the best parameters: starts, and the descent from each."""
