"""Models on which a step control that sees only the state, or only a step's ends, goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import follijax as fj


class Balance(fj.OdeModel):
    supply: float = fj.parameter()
    clearance: float = fj.parameter()

    def initial_values(self):
        return {"y": 1.0}

    def rates(self, t, y):
        return {"y": self.supply - self.clearance * y["y"]}


def test_derivatives_at_a_steady_state():
    def level(supply, clearance):
        return fj.simulate(Balance(supply, clearance), [10.0]).y[0]

    slope = jax.jit(jax.grad(level))
    for rate in (2.0, 24.0, 1e5):
        assert slope(rate, rate) == pytest.approx(-np.expm1(-10 * rate) / rate, rel=1e-5)
    table = fj.sensitivities(Balance(24.0, 24.0), [10.0]).set_index("parameter")
    assert table.derivative.to_dict() == pytest.approx({"supply": 1 / 24, "clearance": -1 / 24})


def test_a_stiff_built_in_model_has_one_answer_under_jit():
    model = fj.preset("cow419-wave1")
    sizes = jax.jit(lambda model: fj.simulate(model, [10.0]).x)
    assert_allclose(sizes(model.replace(alpha=1e5)), fj.simulate(model, [10.0]).x, rtol=1e-6)


def test_the_edges_beside_a_grid_are_found_where_their_own_equations_are_stiff():
    class QuickHormone(fj.FollicleModel):
        def maturation(self, t, state):
            speed = 0.1 * state.hormones["h"] * jnp.ones_like(state.x)
            return speed, -speed

        def growth(self, t, state):
            return (jnp.zeros_like(state.x),)

        def initial_hormones(self):
            return {"h": 1.0}

        def hormone_rates(self, t, state):
            return {"h": 1e4 * (2 - state.hormones["h"])}

    wave = fj.simulate(QuickHormone(x0=[1.0], s0=[0.2]), [0.0, 5.0], method="upwind", cells=20)
    exposure = 2 * 5 - 1e-4
    assert_allclose(1 - wave.upper[1], (1 - wave.upper[0]) * np.exp(-0.1 * exposure), rtol=1e-7)


@pytest.mark.slow
def test_robertsons_problem_to_its_published_end():
    class Robertson(fj.OdeModel):
        def initial_values(self):
            return {"y": jnp.array([1.0, 0.0, 0.0])}

        def rates(self, t, y):
            a, b, c = y["y"]
            lost = 0.04 * a - 1e4 * b * c
            gained = 3e7 * b**2
            return {"y": jnp.stack([-lost, lost - gained, gained])}

    # From the Test Set for IVP Solvers, University of Bari.
    published = [2.08334015e-8, 8.33336077e-14, 0.99999998]
    assert_allclose(fj.simulate(Robertson(), [1e11]).y[0], published, rtol=0.01)


class Counter(fj.OdeModel):
    def initial_values(self):
        return {"count": 0.0}

    def rates(self, t, y):
        return {"count": 0.0}

    def event_triggers(self):
        return {"tick": fj.Trigger(self.condition, lambda t, y: {"count": y["count"] + 1})}


def test_a_periodic_condition_fires_each_time_and_on_the_last_day():
    class Daily(Counter):
        def condition(self, t, y):
            return jnp.sin(2 * jnp.pi * (t - 0.5))

    assert_allclose(
        fj.simulate(Daily(), [19.5]).trigger_days["tick"], np.arange(20) + 0.5, atol=1e-6
    )


def test_a_true_or_false_condition_is_refused_with_the_cure():
    class Late(Counter):
        def condition(self, t, y):
            return t > 2

    with pytest.raises(fj.InputError, match="condition"):
        fj.simulate(Late(), [5.0])


@pytest.mark.slow
def test_endless_rebounds_are_reported():
    class Ball(fj.OdeModel):
        def initial_values(self):
            return {"height": 0.5, "speed": 0.0}

        def rates(self, t, y):
            return {"height": y["speed"], "speed": -1.0}

        def event_triggers(self):
            return {
                "bounce": fj.Trigger(
                    lambda t, y: -y["height"], lambda t, y: {"speed": -y["speed"] / 2}
                )
            }

    assert_allclose(
        fj.simulate(Ball(), [2.9]).trigger_days["bounce"], 3 - 2 / 2 ** np.arange(5), atol=1e-6
    )
    with pytest.raises(fj.ComputationError):  # It comes to rest on day 3.
        fj.simulate(Ball(), [4.0])


def test_an_input_outside_the_models_fields_is_named():
    burst = fj.Input([3.0, 3.001, 3.002], [0.0, 1000.0, 0.0])

    class Fed(fj.OdeModel):
        def initial_values(self):
            return {"y": 0.0}

        def rates(self, t, y):
            return {"y": burst(t)}

    with pytest.warns(fj.ModelWarning, match="(?i)input"):
        fj.simulate(Fed(), [20.0])
