"""Densities of cells, on grids and along characteristics."""
