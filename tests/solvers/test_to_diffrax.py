import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain_models import Decay

import follijax as fj


def by_diffrax(model, days):
    ode = fj.to_diffrax(model)
    control = diffrax.PIDController(rtol=1e-9, atol=1e-11, jump_ts=ode.jump_days)
    solution = diffrax.diffeqsolve(
        ode.term,
        diffrax.Tsit5(),
        0.0,
        days[-1],
        None,
        ode.y0,
        saveat=diffrax.SaveAt(ts=days),
        stepsize_controller=control,
        max_steps=20_000,
    )
    return solution.ys


@pytest.mark.filterwarnings("ignore:.*cumulants")
@pytest.mark.parametrize(
    ("name", "last_day"),
    [
        ("cow419-wave1", 12),
        pytest.param("heifer-cycle", 21, marks=pytest.mark.slow),
        pytest.param("sisyphe-pair", 6, marks=pytest.mark.slow),
        pytest.param("sisyphe-pair-quadratic", 6, marks=pytest.mark.slow),
        pytest.param("bovcycle", 30, marks=pytest.mark.slow),
    ],
)
def test_each_built_in_model_agrees_with_simulate(name, last_day):
    model = fj.preset(name)
    days = np.linspace(0, last_day, 5)
    found = by_diffrax(model, days)
    right = fj.simulate(model, days)
    if model.structured_by:
        present = fj.to_diffrax(model).present(days)
        found |= {size: found[size] * present for size in ("x", "s")}
        found.pop("central_moments", None)
    assert len(found) >= 2
    for variable, curve in found.items():
        assert_allclose(curve, getattr(right, variable), rtol=2e-5, atol=1e-6, err_msg=variable)


def test_it_works_under_jit_and_grad():
    def last(k):
        return by_diffrax(Decay(k, 3.0), jnp.array([2.0]))["y"][0]

    assert jax.jit(jax.grad(last))(0.7) == pytest.approx(-6 * np.exp(-1.4), rel=1e-6)


def test_the_days_of_jumps_are_given():
    model = fj.preset("cow419-wave1")
    assert fj.to_diffrax(model).jump_days is None
    assert {0.2, 10.0, 17.0, 20.0} <= set(
        fj.to_diffrax(fj.preset("heifer-cycle")).jump_days.tolist()
    )


def test_what_a_term_cannot_hold_is_refused():
    class Dosed(Decay):
        def dosing(self):
            return {"y": fj.Doses(1.0, 2.0)}

    refused = {
        "doses": Dosed(1.0, 1.0),
        "triggers": fj.ClosedCycle(),
        "age": fj.preset("sisyphe-age-pair"),
    }
    for cause, model in refused.items():
        with pytest.raises(fj.InputError, match=cause):
            fj.to_diffrax(model)


def test_settings_that_a_solver_will_not_use_are_named():
    solver = diffrax.Tsit5(scan_kind="bounded")
    with pytest.warns(fj.ModelWarning, match="scan_kind.*to_diffrax"):
        fj.simulate(Decay(1.0, 1.0), [1.0], solver=solver)
