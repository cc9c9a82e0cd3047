"""What a model does without declaring it is solved rightly, or warned of."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from jax import Array

import follijax as fj

WAVE = fj.preset("cow419-wave1")
DAYS = np.arange(13.0)
pytestmark = pytest.mark.filterwarnings("error::follijax.ModelWarning")


class Growing(fj.FollicleModel):
    """Γ is `law(model, t, state)`, and `jumps(model)` are declared."""

    a: Array = fj.parameter(default=1.0)
    b: Array = fj.parameter(default=1.0)
    law: object = None
    jumps: object = None
    samples: Array | None = None

    def jump_days(self):
        return self.jumps(self) if self.jumps else ()

    def maturation(self, t, state):
        return 0.01, -0.01

    def growth(self, t, state):
        return (self.law(self, t, state),)


def pulse(model, t, state):
    return 0.1 - 0.8 * ((t >= model.a) & (t < model.a + model.b))


def scans_of(model):
    sizes = np.asarray(fj.simulate(model, DAYS).x)
    return fj.Cow(
        "c",
        [
            (day, f"F{k + 1}", x)
            for day, scan in zip(DAYS, sizes, strict=True)
            for k, x in enumerate(scan)
        ],
    )


def test_a_declared_pulse_is_exact_however_brief():
    model = Growing([5.0], 0.5, a=4.0, b=1e-3, law=pulse, jumps=lambda m: (m.a, m.a + m.b))
    assert fj.simulate(model, 12).x[0, 0] == pytest.approx(5 * np.exp(1.2 - 0.8e-3), rel=1e-9)
    table = fj.sweep(model, {"a": (0, 10), "b": (1e-3, 1)}, samples=64)
    np.testing.assert_allclose(table.x_final_1, 5 * np.exp(1.2 - 0.8 * table.b), rtol=1e-6)


@pytest.mark.parametrize(("jumps", "day"), [(None, "4"), (lambda m: (m.a,), "4.25")])
def test_a_jump_that_is_not_declared_is_named(jumps, day):
    model = Growing([5.0], 0.5, a=4.0, b=0.25, law=pulse, jumps=jumps)
    for solve in (lambda: fj.simulate(model, 12), lambda: fj.sweep(model, {"b": (0.2, 1)}, grid=2)):
        with pytest.warns(fj.ModelWarning, match=f"about day {day},.*jump_days"):
            solve()


def test_under_jit_the_form_of_the_equations_warns():
    model = Growing([5.0], 0.5, a=4.0, b=0.25, law=pulse)
    with pytest.warns(fj.ModelWarning, match="switches with time"):
        size = jax.jit(lambda a: fj.simulate(model.replace(a=a), 12).x[0, 0])(4.0)
    assert size == pytest.approx(5 * np.exp(1.0), rel=1e-6)


@pytest.mark.parametrize("day", [3.0, 5.123, 9.0234])
def test_a_smooth_pulse_is_solved_if_a_step_can_see_it_and_else_named(day):
    def law(model, t, state):
        return jnp.exp(-(((t - model.a) / model.b) ** 2) / 2) / (model.b * np.sqrt(2 * np.pi))

    model = Growing([1.0], 0.1, a=day, b=0.03, law=law)
    assert fj.simulate(model, 12).x[0, 0] == pytest.approx(np.e, rel=1e-7)
    with pytest.warns(fj.ModelWarning, match=f"briefly on about day {int(day - 0.1)}|{int(day)}"):
        fj.simulate(model.replace(b=0.002), 12)


@pytest.mark.parametrize("declared", [False, True])
def test_a_sweep_finds_a_spike_in_an_input_wherever_it_lies(declared):
    days = np.arange(49) / 4

    def law(model, t, state):
        return (
            model.a * (model.samples(t) if declared else jnp.interp(t, days, model.samples)) - 0.2
        )

    for at in range(8, 44, 5):
        fsh = np.where(np.arange(49) == at, 10.0, 1.0)
        model = Growing(
            [3.0], 0.3, law=law, samples=fj.Input(days, fsh) if declared else jnp.asarray(fsh)
        )
        size = fj.sweep(model, pd.DataFrame({"a": [0.2]})).x_final_1[0]
        assert size == pytest.approx(3 * np.exp(0.45), rel=1e-6 if declared else 1e-3)


def test_a_treatment_that_is_not_declared_is_still_fitted():
    def law(model, t, state):
        return model.a * (1 - state.x.sum() / 25) - model.b * (t >= 6)

    cow = scans_of(Growing([3.0, 2.0], 0.2, a=0.7, b=0.3, law=law, jumps=lambda _: (6,)))
    with pytest.warns(fj.ModelWarning, match="about day 6"):
        result = fj.fit(cow, model=Growing([3.0, 2.0], 0.2, law=law), starts=8)
    assert (
        result.parameters["b"] == pytest.approx(0.3, rel=1e-4) and "jump_days" in result.warnings[0]
    )


def test_a_derivative_through_a_switch_in_size_warns_and_its_value_does_not():
    model = Growing(
        [3.0], 0.3, a=0.3, b=8.5, law=lambda m, t, state: jnp.where(state.x < m.b, m.a, 0.05)
    )
    size = jax.jit(lambda a: fj.simulate(model.replace(a=a), 12).x[0, 0])
    assert size(0.3) == pytest.approx(8.5 * np.exp(0.05 * (12 - np.log(8.5 / 3) / 0.3)), rel=1e-7)
    for differentiate in (
        lambda: jax.make_jaxpr(jax.grad(size))(0.3),
        lambda: fj.sensitivities(model, 12),
    ):
        with pytest.warns(fj.ModelWarning, match="switches on its own state"):
            differentiate()


def test_two_jumps_on_one_day_warn_of_their_derivatives():
    model = Growing(
        [3.0],
        0.3,
        a=2.0,
        b=2.0,
        law=lambda m, t, _: 0.1 * (t > m.a) - 0.3 * (t > m.b),
        jumps=lambda m: (m.a, m.b),
    )
    with pytest.warns(fj.ModelWarning, match="fall on day 2"):
        fj.sensitivities(model, 3)


def test_a_failed_solve_names_its_day():
    model = Growing([0.5], 0.1, law=lambda m, t, state: m.a * state.x)  # x = 1 / (2 − t)
    with pytest.raises(fj.ComputationError, match="failed on day 2,"):
        fj.simulate(model, [1.0, 3.0])
    wave = jax.jit(lambda a: fj.simulate(model.replace(a=a), [1.0, 3.0]))(1.0)
    assert not wave.ok and wave.x[0, 0] == pytest.approx(1) and np.isnan(wave.x[1, 0])


class Averaged(fj.CompetingFollicles):
    def growth(self, t, state):
        weight = state.x_power(self.nu)
        return (
            (self.xi - state.x)
            * (self.gamma - self.kappa * (3 * weight.mean() - (1 - self.eta) * weight)),
        )


def test_a_subclass_is_not_padded_and_a_false_promise_is_caught():
    class Promising(Averaged):
        ignores_empty_follicles = True

    cow = oracles.observed(oracles.truth())
    result = fj.fit(cow, model=Averaged(**vars(WAVE)), starts=8)
    assert oracles.rmsd(oracles.residuals(result.parameters, cow, 0)["size"]) < 1e-5
    with pytest.raises(fj.ComputationError, match="ignores_empty_follicles"):
        fj.fit(cow, model=Promising(**vars(WAVE)), starts=8)


class Ageing(fj.FollicleModel):
    rate: Array = fj.parameter(per_follicle=True)
    speed: Array = fj.parameter()

    def maturation(self, t, state):
        return self.speed, -self.speed

    def growth(self, t, state):
        return (self.rate * (1 - state.s_bar),)


def test_a_fit_follows_maturitys_effect_on_size_and_lets_sizes_cross():
    sizes = np.array([3.0, 5.0]) * np.exp(
        np.outer(0.9 * (1 - np.exp(-0.3 * DAYS)) / 0.3, [0.5, 0.2])
    )
    cow = fj.Cow(
        "c",
        [
            (day, name, x)
            for day, scan in zip(DAYS, sizes, strict=True)
            for name, x in zip("AB", scan, strict=True)
        ],
    )
    result = fj.fit(cow, model=Ageing([1.0, 1.0], 0.1, rate=0.3, speed=0.1), starts=8)
    assert [result.parameters[name] for name in ("rate_1", "rate_2", "speed")] == pytest.approx(
        [0.5, 0.2, 0.3], rel=1e-4
    )
    assert not any("cross" in text for text in result.warnings)


@pytest.mark.parametrize("lead", [10, 40])
def test_a_day_0_long_before_the_first_scan_costs_the_sizes_nothing(lead):
    cow = oracles.observed(oracles.truth(), noise=(0.3, 0), limit=1)
    assert fj.fit(cow, from_day=-lead).size.rmsd < 1.001 * fj.fit(cow).size.rmsd


def test_an_exact_fit_leaves_an_end_open():
    flat = fj.Cow("flat", [(day, name, 8.0) for day in range(10) for name in "AB"])
    assert fj.fit(flat, intervals="profile").intervals["gamma"].upper is None


def test_a_sweep_folder_refuses_other_arrays_inputs_and_equations(tmp_path):
    factor = 1.0
    model = Growing(
        [3.0],
        0.3,
        law=lambda m, t, _: factor * m.a * m.samples(t),
        samples=fj.Input([0, 12], [0.1, 0.2]),
    )
    vary = {"a": (0.1, 0.3)}
    assert (
        fj.write_sweep(tmp_path, model, vary, grid=2)
        == fj.write_sweep(tmp_path, model, vary, grid=2)
        == 0
    )
    with pytest.raises(fj.InputError, match=r"other settings \(model\)"):
        fj.write_sweep(tmp_path, model.replace(samples=fj.Input([0, 12], [0.1, 0.3])), vary, grid=2)
    factor = 2.0
    with pytest.raises(fj.InputError, match="other equations"):
        fj.write_sweep(tmp_path, model, vary, grid=2)
    plain = Growing([3.0], 0.3, law=lambda m, t, _: m.a * m.samples.sum(), samples=jnp.ones(2))
    fj.write_sweep(tmp_path / "plain", plain, vary, grid=2)
    with pytest.raises(fj.InputError, match=r"other settings \(model\)"):
        fj.write_sweep(
            tmp_path / "plain", dataclasses.replace(plain, samples=jnp.zeros(2)), vary, grid=2
        )


def test_a_damaged_part_is_refused_and_then_mended(tmp_path):
    fj.write_sweep(tmp_path, WAVE, {"s0_1": (0.05, 0.6)}, samples=20_000)
    whole, part = fj.read_sweep(tmp_path), min(tmp_path.glob("members/*"))
    with part.open("r+b") as file:
        file.seek(part.stat().st_size // 2)
        file.write(bytes(64))
    with pytest.raises(fj.InputError, match="damaged"):
        fj.read_sweep(tmp_path)
    fj.write_sweep(tmp_path, WAVE, {"s0_1": (0.05, 0.6)}, samples=20_000)
    assert fj.read_sweep(tmp_path).equals(whole)


def test_bad_days_spoil_only_their_own_member_of_a_batch():
    waves = jax.vmap(lambda days: fj.simulate(WAVE, days))(
        jnp.array([[1, 4], [-1, 4], [4, 1], [1, np.nan], [1, np.inf]])
    )
    assert waves.ok.tolist() == [True] + [False] * 4 and np.isnan(waves.x[1:]).all()
    np.testing.assert_allclose(
        waves.x[0], oracles.solve(WAVE.parameters(), np.array([1.0, 4.0]))[0], atol=1e-7
    )


def test_durations_are_days_and_dates_are_refused():
    hours, expected = (
        np.array([0, 192], "timedelta64[h]"),
        oracles.solve(WAVE.parameters(), np.array([8.0]))[2][0],
    )
    for days in (hours, pd.to_timedelta(hours), pd.Series(hours), hours.tolist()):
        assert fj.simulate(WAVE, days).e2[-1] == pytest.approx(expected)
    assert fj.Cow("c", [(hours[1].astype("timedelta64[ns]"), "F", 5)]).measurements[0].day == 8
    with pytest.raises(fj.InputError, match="cannot be dates"):
        fj.simulate(WAVE, np.array(["2025-03-01"], "datetime64[D]"))


@pytest.mark.parametrize("day", [0.0, 3.0])
def test_the_derivative_by_time_is_the_rate(day):
    x = oracles.solve(WAVE.parameters(), np.array([day, 4]))[0][0]
    slope = jax.grad(lambda day: fj.simulate(WAVE, day).x[0, 0])(day)
    assert slope == pytest.approx((oracles.growth(WAVE.parameters(), x) * x)[0], rel=1e-6)


@pytest.mark.slow
def test_second_derivatives_in_either_direction():
    model = Growing([1.0, 1.0], 0.1, a=0.3, b=0.5, law=lambda m, t, state: m.a * m.b)

    def size(values):  # more numbers than forward mode is chosen for
        return fj.simulate(
            model.replace(a=values[0], b=values[1], x0=values[2:4], s0=values[4:]), 2.0
        ).x.sum()

    values = jnp.array([0.3, 0.5, 1, 1, 0.1, 0.1])
    expected = jax.hessian(lambda v: (v[2] + v[3]) * jnp.exp(2 * v[0] * v[1]))(values)
    np.testing.assert_allclose(jax.hessian(size)(values), expected, atol=1e-7)
    assert jax.grad(jax.grad(lambda a: size(values.at[0].set(a))))(0.3) == pytest.approx(
        float(expected[0, 0])
    )
    np.testing.assert_allclose(jax.jacrev(jax.grad(size))(values), expected, atol=1e-7)


@pytest.mark.slow
def test_gradients_inside_and_outside_a_batch():
    model = Growing([1.0, 1.0], 0.1, a=0.3, b=0.5, law=lambda m, t, state: m.a * m.b)

    def size(values):
        return fj.simulate(
            model.replace(a=values[0], b=values[1], x0=values[2:4], s0=values[4:]), 2.0
        ).x.sum()

    batch = jnp.array([[0.3, 0.5, 1, 1, 0.1, 0.1], [0.9, 0.7, 2, 1, 0.1, 0.1]])
    expected = jax.vmap(jax.grad(lambda v: (v[2] + v[3]) * jnp.exp(2 * v[0] * v[1])))(batch)
    np.testing.assert_allclose(jax.vmap(jax.grad(size))(batch), expected, atol=1e-7)
    for mapped in (jax.vmap(size), lambda rows: jax.lax.map(size, rows)):
        np.testing.assert_allclose(
            jax.grad(lambda rows, f=mapped: f(rows).sum())(batch), expected, atol=1e-7
        )


def test_a_gradient_reaches_what_a_models_function_closes_over():
    def size(rate):
        return fj.simulate(Growing([1.0], 0.1, law=lambda m, t, state: rate), 2.0).x[0, 0]

    assert jax.grad(size)(0.5) == pytest.approx(2 * np.e)


def test_float64_that_was_turned_off_is_an_error():
    with (
        jax.enable_x64(False),
        warnings.catch_warnings(),
        pytest.raises(fj.InputError, match="float64"),
    ):
        fj.sweep(WAVE, {"s0_1": (0.1, 1)}, samples=8)


def test_the_default_device_may_be_a_word():
    with jax.default_device("cpu"):
        assert fj.sweep(WAVE, {"s0_1": (0.1, 1)}, samples=8).ok.all()


def test_results_print_on_a_windows_console(simulated_fit, monkeypatch):
    monkeypatch.setattr("sys.stdout", type("Console", (), {"encoding": "cp1252"}))
    assert str(simulated_fit).isascii() and "mm^(nu+1)" in str(simulated_fit)
    assert (
        repr(fj.Cow("Färse 牛")).encode("cp1252").startswith("Cow('Färse \\u725b'".encode("cp1252"))
    )
