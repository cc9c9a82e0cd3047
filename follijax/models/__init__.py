"""Equations and presets. No solver and no I/O."""
