"""The mapping with the member as the last axis must give what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from follijax.runtime.members_last import MEMBER, map_members


@jax.custom_jvp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defjvps(lambda tangent, _, x: 2 * jnp.cos(x) * tangent)

# Each takes two vectors of three and a number.
OPERATIONS = {
    "number and vector": lambda u, v, a: u / (1 + a**2) + v,
    "where": lambda u, v, a: jnp.where(a > 0, u, jnp.where(v > 0, 1.0, v)),
    "sum": lambda u, v, a: u * jnp.sum(v**2) - jnp.max(u),
    "outer product": lambda u, v, a: (u[:, None] * v[None, :] ** 3).sum(axis=0),
    "row of a matrix": lambda u, v, a: (jnp.outer(u, v) + u[None, :]) @ v,
    "shift": lambda u, v, a: jnp.concatenate([u[1:], a[None]]) - v[::-1],
    "stack": lambda u, v, a: (
        jnp.stack([u, jnp.ones(3), v], axis=1).max(axis=0) + jnp.stack([a, 1.0, u[0]])
    ),
    "reshape": lambda u, v, a: jnp.concatenate([u, v]).reshape(3, 2).T.ravel()[1:4],
    "index": lambda u, v, a: u.at[jnp.argmax(v)].set(a),
    "sort": lambda u, v, a: jnp.cumsum(jnp.sort(u)) * v,
    "interpolation": lambda u, v, a: jnp.interp(a, jnp.arange(3.0) - 1, u) * v,
    "branch": lambda u, v, a: jax.lax.cond(a > 0, lambda: u**2, lambda: -v),
    "loop": lambda u, v, a: jax.lax.fori_loop(0, 3, lambda k, y: jnp.tanh(y) + k * v, u),
    "linear system": lambda u, v, a: jnp.linalg.solve(jnp.eye(3) + jnp.outer(u, u), v),
    "power": lambda u, v, a: (1 + u**2) ** jnp.tanh(a) + 2.0**v,
    "custom rule": lambda u, v, a: jax.nn.softplus(u) + doubled_slope(v),
    "like operations": lambda u, v, a: (u - v) * (v - u) + u**2 * u**3 + (u + 1) * (u + 2),
    "signed zeros": lambda u, v, a: jnp.copysign(u, 0.0) - 2 * jnp.copysign(u, -0.0),
    "constant": lambda u, v, a: jnp.arange(3.0),
}


def composed(names):
    def function(u, v, a):
        for name in names:
            u, v = jnp.tanh(OPERATIONS[name](u, v, a)), u
        return {"vector": u, "number": jnp.sum(u * v)}

    return function


def assert_like_vmap(function, rng, varies, members):
    shapes = [(3,), (3,), ()]
    arguments = tuple(
        jnp.asarray(rng.normal(size=(*shape, members) if own else shape))
        for shape, own in zip(shapes, varies, strict=True)
    )
    axes = tuple(MEMBER if own else None for own in varies)

    def with_slopes(*given):
        return jax.jvp(function, given, given)

    found = jax.jit(lambda *given: map_members(with_slopes, given, axes))(*arguments)
    expected = jax.jit(jax.vmap(with_slopes, axes, MEMBER))(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_and_their_slopes_agree_with_vmap(seed):
    rng = np.random.default_rng(seed)
    # Every operation is in two of the programs. With three members, a mixed-up axis still fits.
    names = list(OPERATIONS)[seed % 3 :: 3]
    varies = [(True, True, True), (True, False, False), (False, False, True), (False, True, True)]
    assert_like_vmap(composed(rng.permutation(names)), rng, varies[seed % 4], members=3 + seed % 2)


def test_an_operation_that_is_traced_twice_is_done_once():
    def twice(y):
        return jnp.exp(y) + jnp.exp(y)

    program = jax.make_jaxpr(lambda y: map_members(twice, (y,)))(jnp.ones((2, 4)))
    assert [equation.primitive.name for equation in program.eqns].count("exp") == 1
