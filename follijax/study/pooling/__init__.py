"""A nonlinear mixed-effects model of a whole herd."""
