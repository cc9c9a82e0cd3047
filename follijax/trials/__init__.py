"""Breeding protocols on a herd of simulated cows."""
