import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
from scipy import stats

import follijax as fj


@pytest.fixture(scope="module")
def objective(simulated_cow):
    return fj.Objective(simulated_cow)


def test_residuals_and_likelihood_are_those_of_scipy(objective, simulated_cow):
    model = objective.model.replace(x0=[3.5, 3.3, 3.2])
    expected, found = (
        oracles.residuals(model.parameters(), simulated_cow, 0),
        objective.residuals(model),
    )
    below = np.array([row.below_limit for row in objective.rows if row.series == "size"])
    np.testing.assert_allclose(found["size"][~below], expected["size"], atol=1e-6)
    np.testing.assert_allclose(found["size"][below], np.maximum(expected["limit"], 0), atol=1e-6)
    np.testing.assert_allclose(found["estradiol"], expected["estradiol"], atol=1e-6)
    likelihood = (
        stats.norm.logpdf(expected["size"], 0, 0.8).sum()
        + stats.norm.logcdf(-expected["limit"] / 0.8).sum()
    )
    likelihood += stats.norm.logpdf(
        expected["estradiol"], 0, oracles.rmsd(expected["estradiol"])
    ).sum()
    assert objective.log_likelihood(model, {"size": 0.8}) == pytest.approx(likelihood, abs=1e-4)
    assert (expected["limit"] > 0).any() and objective.log_likelihood(
        model.replace(gamma=np.nan)
    ) == -np.inf


@pytest.mark.slow
def test_a_joint_fit_ends_where_the_loss_is_level(objective, simulated_cow):
    result = fj.fit(simulated_cow, joint=True, fix={"eta": 0.05})
    held = fj.Objective(simulated_cow, fix={"eta": 0.05})
    loss, slope = jax.value_and_grad(lambda vector: held.loss(held.to_model(vector)))(
        held.to_vector(result.model)
    )
    assert (
        loss == pytest.approx(result.start_losses["joint"][0], rel=1e-6)
        and np.abs(slope).max() < 1e-3
    )
    assert held.names == list(result.standard_errors)


def test_any_vector_is_a_valid_model_and_comes_back(objective):
    for vector in np.random.default_rng(0).normal(0, 0.7, (5, len(objective.names))):
        model = objective.to_model(vector)
        p = model.parameters()
        assert (
            1 < p["nu"] < 3
            and 0 < p["x0_1"] < p["xi"] < 30
            and p["s0_2"] == pytest.approx(0.1 * p["x0_2"])
        )
        np.testing.assert_allclose(objective.to_vector(model), vector, atol=1e-8)


def test_the_log_jacobian_is_that_of_finite_differences(objective):
    def values(vector):
        return np.array([objective.to_model(vector).parameters()[name] for name in objective.names])

    vector = np.asarray(objective.to_vector(objective.model.replace(eta=0.1)))
    jacobian = [
        (values(vector + step) - values(vector - step)) / 2e-7
        for step in 1e-7 * np.eye(len(vector))
    ]
    assert objective.log_jacobian(vector) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)


class Networked(fj.FollicleModel):
    network: eqx.nn.MLP

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (jax.vmap(self.network)(state.x / 10),)


def test_a_network_joins_the_vector_and_both_directions_agree():
    model = Networked(
        [4.0], 0.4, eqx.nn.MLP("scalar", "scalar", 3, 1, jax.numpy.tanh, key=jax.random.key(0))
    )
    cow = fj.Cow("c", [(day, "F", 4.0 + day) for day in range(4)])
    slopes = []
    for mode in ("forward", "reverse"):
        objective = fj.Objective(cow, model, free=["network"], derivatives=mode)
        vector = objective.to_vector(model)
        loss = jax.jit(
            lambda vector, objective=objective: objective.loss(objective.to_model(vector))
        )
        slopes.append(jax.grad(loss)(vector))
    assert len(vector) == 1 + 10 and objective.names == ["x0_1"]
    np.testing.assert_allclose(slopes[0], slopes[1], rtol=1e-6)
    assert slopes[0][-1] == pytest.approx(
        float(loss(vector.at[-1].add(1e-5)) - loss(vector.at[-1].add(-1e-5))) / 2e-5, rel=1e-4
    )
    with pytest.raises(fj.InputError, match="optax"):
        fj.fit(cow, model=model, free=["network"])


def test_mistakes_are_named(objective):
    for call, message in (
        (lambda: objective.loss(np.zeros(3)), "to_model"),
        (lambda: objective.to_model([1, 2]), "11 entries"),
        (lambda: objective.loss(fj.preset("sisyphe-pair")), "2 follicles"),
        (lambda: objective.log_likelihood(objective.model, {"fsh": 1}), "noise takes"),
    ):
        with pytest.raises(fj.InputError, match=message):
            call()
