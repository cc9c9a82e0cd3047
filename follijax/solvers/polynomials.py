"""Polynomials in maturity, with one coefficient per follicle."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from follijax.models.arrays import PerFollicle, Polynomial


def evaluate(
    polynomial: Polynomial, m: Float[ArrayLike, "#follicle point"]
) -> Float[Array, "follicle point"]:
    value = polynomial[-1][:, None]
    for coefficient in polynomial[-2::-1]:
        value = value * m + coefficient[:, None]
    return jnp.broadcast_to(value, (len(value), jnp.shape(m)[1]))


def about(polynomial: Polynomial, centre: PerFollicle) -> Polynomial:
    """Return the same polynomial in powers of m − centre."""
    shifted = []
    for k, coefficient in enumerate(polynomial):
        for n in range(k + 1, len(polynomial)):
            coefficient = coefficient + math.comb(n, k) * polynomial[n] * centre ** (n - k)
        shifted.append(coefficient)
    return tuple(shifted)
