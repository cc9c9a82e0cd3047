"""Doses, triggers and stiffness together, against SciPy's Radau with events."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_models import Decay, animal
from scipy.integrate import solve_ivp

import follijax as fj

DAYS = np.arange(0, 12.1, 0.5)
FAST = 3000.0


class Pulses(fj.OdeModel):
    """Injections reach a fast hormone, which fills a store.

    At a threshold the store empties into the hormone.
    """

    threshold: float = fj.parameter()
    second_day: float = fj.parameter()
    amount: float = fj.parameter()
    clearance: float = fj.parameter(default=FAST, fit=None)

    def initial_values(self):
        return {"depot": 0.0, "lh": 0.5, "store": 0.0}

    def rates(self, t, y):
        return {
            "depot": -y["depot"],
            "lh": self.clearance * (0.5 + y["depot"] - y["lh"]),
            "store": y["lh"],
        }

    def dosing(self):
        return {"depot": fj.Doses(jnp.stack([1.0, self.second_day, 9.25]), self.amount)}

    def event_triggers(self):
        def release(t, y):
            return {"store": 0.2 * y["store"], "depot": y["depot"] + 0.1 * y["store"]}

        return {"surge": fj.Trigger(lambda t, y: y["store"] - self.threshold, release)}


def by_scipy(threshold, second_day, amount, clearance=FAST, days=DAYS):
    """Return depot, LH and store on each day, and the days of the surges."""

    def rates(t, y):
        return -y[0], clearance * (0.5 + y[0] - y[1]), y[1]

    def reached(t, y):
        return y[2] - threshold

    reached.terminal, reached.direction = True, 1
    t, y, saved, surges = 0.0, np.array([0.0, 0.5, 0.0]), {0.0: [0.0, 0.5, 0.0]}, []
    for stop in sorted({*days[1:], 1.0, second_day, 9.25}):
        while t < stop:
            segment = solve_ivp(
                rates, (t, stop), y, "Radau", events=reached, rtol=1e-11, atol=1e-12
            )
            t, y = segment.t[-1], segment.y[:, -1]
            if segment.status == 1:
                y, surges = np.array([y[0] + 0.1 * y[2], y[1], 0.2 * y[2]]), [*surges, t]
        saved[stop] = y = y + np.array([amount * [1.0, second_day, 9.25].count(stop), 0, 0])
    return np.array([saved[day] for day in days]).T, surges


TRUTH = {"threshold": 2.1, "second_day": 4.3, "amount": 2.0}


@pytest.mark.parametrize(
    ("clearance", "solver"), [(FAST, None), (30.0, None), (30.0, diffrax.Kvaerno5())]
)
def test_a_solve_agrees_with_radau(clearance, solver):
    wave = fj.simulate(Pulses(**TRUTH, clearance=clearance), DAYS, solver=solver)
    curves, surges = by_scipy(**TRUTH, clearance=clearance)
    np.testing.assert_allclose([wave.depot, wave.lh, wave.store], curves, atol=1e-7)
    np.testing.assert_allclose(wave.trigger_days["surge"], surges, atol=1e-7)
    assert len(surges) > 5 and wave.steps < 10_000


@pytest.mark.slow
def test_a_sweep_whose_members_trigger_on_different_days():
    table = fj.sweep(
        Pulses(**TRUTH),
        {"threshold": (1.5, 3), "second_day": (2, 8)},
        samples=32,
        days=12,
        step=0.5,
    )
    assert table.ok.all()
    for member in table.iloc[::8].itertuples():
        curves, _ = by_scipy(member.threshold, member.second_day, 2.0)
        np.testing.assert_allclose([member.depot, member.lh, member.store], curves, atol=2e-4)
        assert member.store_peak == pytest.approx(member.threshold, abs=1e-5)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_derivatives_by_the_threshold_the_day_and_the_amount(transform):
    def outputs(values):
        wave = fj.simulate(
            Pulses(*values),
            DAYS[-1:],
            derivatives="forward" if transform is jax.jacfwd else "reverse",
        )
        return jnp.stack([wave.store[0], wave.lh[0], wave.trigger_days["surge"][4]])

    def expected(values):
        curves, surges = by_scipy(*values, days=DAYS[[0, -1]])
        return np.array([curves[2, 1], curves[1, 1], surges[4]])

    values = np.array(list(TRUTH.values()))
    differences = [
        (expected(values + step) - expected(values - step)) / 2e-5 for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(transform(outputs)(values).T, differences, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_fit_recovers_the_threshold_and_the_day_of_a_dose():
    (_, lh, store), rng = by_scipy(**TRUTH)[0], np.random.default_rng(0)
    series = {
        name: zip(DAYS, curve + 0.01 * rng.normal(size=25), strict=True)
        for name, curve in (("lh", lh), ("store", store))
    }
    result = fj.fit(
        fj.Cow("a", series=series), model=Pulses(threshold=2.0, second_day=4.1, amount=1.9)
    )
    for name, value in TRUTH.items():
        assert abs(result.parameters[name] - value) < 3.5 * result.standard_errors[name] < 0.05


def test_doses_come_from_each_animals_sheet():
    class Injected(Decay):
        injections: fj.Doses = fj.Doses.from_sheet("dose")

        def dosing(self):
            return {"y": self.injections.changed(factor=0.5)}

    def cow(name, k, doses):
        days = np.arange(1.0, 12)
        values = np.exp(-k * days) + sum(
            amount / 2 * np.exp(-k * (days - day)) * (days >= day) for day, amount in doses
        )
        return fj.Cow(
            name,
            series={"y": zip(days, values + 1e-3 * np.sin(9 * days), strict=True), "dose": doses},
        )

    herd = fj.Herd(
        cow(f"c{n}", 0.25 + 0.02 * n, [(0, 4.0), (3 + n / 2, 2.0 + n)][: 1 + (n > 0)])
        for n in range(5)
    )
    result = fj.fit(herd["c2"], model=Injected(k=0.5, y0=2))
    assert result.start_day == 0 and result.parameters == pytest.approx(
        {"k": 0.29, "y0": 1}, rel=5e-3
    )
    pooled = fj.pool(herd, model=Injected(k=0.5, y0=2), shared=["y0"])
    np.testing.assert_allclose(pooled.cow_table().k, 0.25 + 0.02 * np.arange(5), rtol=3e-3)


class Relay(fj.FollicleModel):
    """Each follicle leaves at a size.

    That releases a hormone, whose jump lets the second one in.
    """

    rate: float = fj.parameter()
    size: float = fj.parameter()

    def maturation(self, t, state):
        return 0.05, -0.05

    def growth(self, t, state):
        return (self.rate,)

    def initially_present(self):
        return jnp.array([True, False])

    def initial_hormones(self):
        return {"signal": 0.0}

    def hormone_rates(self, t, state):
        return {"signal": -0.1 * state.hormones["signal"]}

    def event_triggers(self):
        return {
            "entry": fj.Trigger(
                lambda t, state: state.hormones["signal"] - 0.5,
                lambda t, state: {"enter": jnp.array([False, True])},
            ),
            "ovulation": fj.Trigger(
                lambda t, state: state.x - self.size,
                lambda t, state, which: {"leave": which, "signal": 1.0},
            ),
        }


@pytest.mark.parametrize(("method", "rtol"), [("moments", 1e-7), ("exact", 1e-7), ("muscl", 1e-3)])
@pytest.mark.slow
def test_follicles_leave_and_enter_by_a_chain_of_triggers(method, rtol):
    def solve(size):
        cells = None if method == "moments" else 200
        return fj.simulate(
            Relay(x0=[4.0, 3.0], s0=0.4, rate=0.2, size=size),
            [2.0, 8.0],
            method=method,
            cells=cells,
        )

    day, wave = np.log(10 / 4) / 0.2, solve(10.0)
    second = 3 * np.exp(0.2 * (8 - day))
    np.testing.assert_allclose(wave.x, [[4 * np.exp(0.4), 0], [0, second]], rtol=rtol)
    np.testing.assert_allclose(wave.trigger_days["ovulation"], [[day], [np.inf]], rtol=rtol)
    assert jax.grad(lambda size: solve(size).x[1, 1])(10.0) == pytest.approx(
        -second / 10, rel=10 * rtol
    )


def test_a_trigger_on_a_saved_day_and_one_that_a_dose_sets_off():
    class Timed(Decay):
        def dosing(self):
            return {"y": fj.Doses(self.k + 2, 10.0)}

        def rates(self, t, y):
            return {"y": -y["y"]}

        def event_triggers(self):
            return {
                "noon": fj.Trigger(lambda t, y: t - self.k),
                "high": fj.Trigger(lambda t, y: y["y"] - 5),
            }

    def days(k):
        fired = fj.simulate(Timed(k=k, y0=1.0), [1.0, 3.0, 4.0], solver="Tsit5").trigger_days
        return jnp.stack([fired["noon"][0], fired["high"][0]])

    np.testing.assert_allclose(jax.jvp(days, (1.0,), (1.0,)), [[1, 3], [1, 1]], rtol=1e-9)


def test_a_trigger_that_fires_endlessly_is_an_error():
    class Bouncing(Decay):
        def rates(self, t, y):
            return {"y": -1.0, "height": 0.0}

        def initial_values(self):
            return {"y": 1.0, "height": 1e-7}

        def event_triggers(self):
            return {
                "floor": fj.Trigger(
                    lambda t, y: -y["y"], lambda t, y: {"y": y["height"]}, capacity=2
                )
            }

    with pytest.raises(fj.ComputationError, match="trigger"):
        fj.simulate(Bouncing(k=1, y0=1), [5.0], solver="Tsit5")


def test_a_fit_of_a_fast_hormone_over_60_days():
    class Fast(Decay):
        def initial_values(self):
            return {"lh": 1.0, "y": self.y0}

        def rates(self, t, y):
            return {"lh": 200 * (2 - y["lh"]), "y": y["lh"] - self.k * y["y"]}

    days = np.arange(0.0, 61, 2)
    values = 20 + (3 - 20 - 1 / 199.9) * np.exp(-0.1 * days) + np.exp(-200 * days) / 199.9
    result = fj.fit(animal(days, values), model=Fast(k=0.3, y0=2))
    assert result.parameters == pytest.approx({"k": 0.1, "y0": 3}, rel=1e-5)
