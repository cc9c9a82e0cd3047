"""Moment ODEs, characteristics and finite volumes, all derived from a model's coefficients."""
