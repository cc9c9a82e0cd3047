"""Blood estradiol, with the rate constants of Stötzel et al. (2012)."""

from jaxtyping import Array, Float

PRODUCTION = 2.19
CLEARANCE = 1.23


def estradiol_balance(source: Float[Array, ""], e2: Float[Array, ""]) -> Float[Array, ""]:
    """dE2/dt: production in proportion to `source`, and first-order clearance."""
    return PRODUCTION * source - CLEARANCE * e2
