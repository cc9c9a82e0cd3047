"""Hormones, inputs and events, in every solver."""

import dataclasses
import json

import feedback
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from feedback import MODEL

import follijax as fj

DAYS = np.array([0.0, 1.0, 2.7, 4.4, 6.0, 7.5, 10.0])
VALUES = MODEL.parameters()
pytestmark = pytest.mark.filterwarnings("error::follijax.ModelWarning")


def total(curves):
    return sum(curves[name][-2:].sum() for name in ("x", "s", "e2", "fsh"))


def difference(name, step=1e-5):
    up, down = (
        total(feedback.solve(VALUES | {name: VALUES[name] + h}, DAYS)) for h in (step, -step)
    )
    return (up - down) / (2 * step)


def test_a_simulation_agrees_with_scipy():
    wave = fj.simulate(MODEL, DAYS)
    for name, expected in feedback.solve(VALUES, DAYS).items():
        np.testing.assert_allclose(getattr(wave, name), expected, rtol=0, atol=1e-7)
    assert (
        list(wave.table())[-2:] == ["e2", "fsh"]
        and wave.x[2, 2] == pytest.approx(2)
        and wave.x[3, 0] == 0
    )


def test_members_with_their_own_event_days_agree_with_scipy():
    vary = {"onset": (0, 11), "removal_day_1": (0, 11), "entry_day_3": (0, 11), "rate": (0.2, 0.6)}
    table = fj.sweep(MODEL, vary, samples=1024, days=10, step=2.5)
    assert table.ok.all()
    for _, row in table[::100].iterrows():
        member = VALUES | dict(row[list(vary)])
        expected = feedback.solve(member, np.array(table.attrs["days"]))
        np.testing.assert_allclose(
            [row.e2, row.fsh], [expected["e2"], expected["fsh"]], rtol=0, atol=1e-5
        )
        np.testing.assert_allclose(row.x_3, expected["x"][:, 2], rtol=0, atol=1e-4)
        around = np.clip(row.e2_peak_day + np.array([-0.05, 0, 0.05]), 0, 10)
        assert feedback.solve(member, around)["e2"].max() == pytest.approx(row.e2_peak, abs=1e-5)


def test_members_with_the_same_events_agree_with_scipy_in_single_precision():
    table = fj.sweep(MODEL, {"dose": (0.05, 0.3)}, grid=2, days=10, float32=True)
    assert table.fsh_final[1] == pytest.approx(
        feedback.solve(VALUES | {"dose": 0.3}, [10.0])["fsh"][0], abs=3e-5
    )


@pytest.mark.slow
def test_derivatives_by_every_parameter_and_event_day():
    """The treatment starts on a day that is also saved, and on which the input has a sample."""
    reverse = jax.grad(
        lambda model: total(vars(wave := fj.simulate(model, DAYS)) | {"s": wave.s, "fsh": wave.fsh})
    )(MODEL)
    forward = fj.sensitivities(MODEL, DAYS).query("day > 7").groupby("parameter").derivative.sum()
    for name in forward.index.difference(["entry_day_1", "entry_day_2"]):
        assert [reverse.parameters()[name], forward[name]] == pytest.approx(
            [difference(name)] * 2, rel=1e-5
        ), name
    assert {"onset", "entry_day_3", "removal_day_1"} <= set(forward.index)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("exact", 1e-7), ("muscl", 2e-3), ("upwind", 1e-2)]
)
def test_densities_agree_with_the_moments(method, tolerance):
    wave, expected = (
        fj.simulate(MODEL, DAYS, method=method, cells=1000),
        feedback.solve(VALUES, DAYS),
    )
    np.testing.assert_allclose(wave.density.mean(axis=-1), expected["x"], rtol=tolerance)
    np.testing.assert_allclose(
        wave.density @ ((np.arange(1000) + 0.5) / 1e6), expected["s"], rtol=max(tolerance, 1e-4)
    )
    np.testing.assert_allclose(wave.fsh, expected["fsh"], rtol=tolerance)


@pytest.mark.slow
def test_a_grid_has_the_derivative_by_an_events_day():
    def size(days):
        wave = fj.simulate(
            MODEL.replace(onset=days[0], removal_day_1=days[1]), DAYS, method="muscl", cells=400
        )
        return total({name: getattr(wave, name) for name in ("x", "s", "e2", "fsh")})

    expected = [difference("onset"), difference("removal_day_1")]
    np.testing.assert_allclose(jax.grad(size)(jnp.array([6.0, 4.4])), expected, rtol=5e-3)


@pytest.fixture(scope="module")
def recovered():
    start = MODEL.replace(
        rate=0.6, capacity=30, dose=0.05, onset=5.2, inhibition=1, fsh_0=1, removal_day_1=4.2
    )
    start = dataclasses.replace(start, lh=fj.Input.from_sheet("LH"))
    return fj.fit(
        feedback.cow(VALUES, np.arange(0, 10.1, 0.5)),
        model=start,
        bounds={"removal_day_1": (4.01, 4.49)},
    )


def test_a_fit_recovers_the_parameters_and_the_days(recovered):
    assert recovered.parameters == pytest.approx(VALUES, rel=1e-4)
    assert set(recovered.scores) == {"size", "estradiol", "fsh"} and "fitted at once" in str(
        recovered
    )
    np.testing.assert_array_equal(recovered.model.lh.values, feedback.LH)


def test_a_stored_fit_holds_its_inputs_and_knows_its_equations(recovered, tmp_path):
    class Changed(feedback.Feedback):
        def estradiol_rate(self, t, state, e2):
            return 1.1 * super().estradiol_rate(t, state, e2)

    fj.save_fit(recovered, tmp_path / "fit.json")
    loaded = fj.load_fit(tmp_path / "fit.json", model=MODEL.replace(lh=fj.Input([0], [9])))
    assert (
        loaded.parameters == recovered.parameters
        and loaded.cow == recovered.cow
        and loaded.scores == recovered.scores
    )
    assert (
        loaded.model.lh(2.25) == 4
        and json.loads((tmp_path / "fit.json").read_text())["model"]["inputs"]["lh"]
    )
    with pytest.raises(fj.InputError, match="equations are not the ones"):
        fj.load_fit(tmp_path / "fit.json", model=Changed(**vars(MODEL)))


def test_an_input_that_the_cow_lacks_is_named():
    unfilled = dataclasses.replace(MODEL, lh=fj.Input.from_sheet("LH"))
    with pytest.raises(fj.InputError, match="needs lh as an input"):
        fj.fit(dataclasses.replace(feedback.cow(VALUES, DAYS), series={}), model=unfilled)
    with pytest.raises(fj.InputError, match="from a cow's sheet"):
        fj.simulate(unfilled, DAYS)


def test_an_ablation_in_the_papers_model_frees_the_second_follicle():
    model = fj.preset("cow419-wave1")
    table = fj.sweep(model, pd.DataFrame({"removal_day_1": [0, np.inf]}))
    without = fj.simulate(dataclasses.replace(model, x0=model.x0[1:], s0=model.s0[1:]), [12.0])
    assert (
        table.x_final_2[0] == pytest.approx(float(without.x[0, 0]), abs=1e-4)
        and table.x_final_2[1] < 2
    )


class Elimination(fj.OdeModel):
    """An implant releases progesterone until it is pulled. Its level is tiny, as in mol/l."""

    release: jax.Array = fj.parameter()
    clearance: jax.Array = fj.parameter()
    pulled: jax.Array = fj.parameter()

    def jump_days(self):
        return (self.pulled,)

    def initial_values(self):
        return {"P4": 0.0, "store": 1e-9}

    def rates(self, t, y):
        flow = self.release * y["store"] * (t < self.pulled)
        return {"P4": flow - self.clearance * y["P4"], "store": -flow}


def progesterone(t, release=0.2, clearance=1.5, pulled=4.3):
    until = np.minimum(t, pulled)
    peak = (
        1e-9
        * release
        / (clearance - release)
        * (np.exp(-release * until) - np.exp(-clearance * until))
    )
    return peak * np.exp(-clearance * (t - until))


def test_a_plain_ode_is_swept_and_fitted():
    class InNanomoles(Elimination):
        def observables(self, t, y):
            return {"progesterone": 1e9 * y["P4"]}

    table = fj.sweep(Elimination(0.2, 1.5, 4.3), {"pulled": (3, 5)}, grid=3, days=6)
    np.testing.assert_allclose(table.P4_final, progesterone(6, pulled=table.pulled), rtol=1e-4)
    assert table.P4_peak_day[0] == pytest.approx(np.log(7.5) / 1.3, abs=1e-2)
    days = np.arange(0, 8, 0.5)
    result = fj.fit(
        fj.Cow("c", series={"P4": zip(days, 1e9 * progesterone(days), strict=True)}),
        model=InNanomoles(0.3, 1.0, 3.0),
    )
    assert result.parameters == pytest.approx(
        {"release": 0.2, "clearance": 1.5, "pulled": 4.3}, rel=1e-4
    )
    assert result.size is None and result.follicles == () and "Progesterone: RMSD" in str(result)
