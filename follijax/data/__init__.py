"""A cow's observations, the reader, and named data sets. Nothing here imports JAX."""
