"""Hill functions."""

from jaxtyping import Array


def stimulating(level: Array, threshold: Array | float, steepness: int) -> Array:
    """H⁺, which rises from 0 to 1 and is ½ at the threshold."""
    return level**steepness / (level**steepness + threshold**steepness)


def inhibiting(level: Array, threshold: Array | float, steepness: int) -> Array:
    """H⁻ = 1 − H⁺."""
    return threshold**steepness / (level**steepness + threshold**steepness)
