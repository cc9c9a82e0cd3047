"""Whole cycles: the life-cycle model, waves, measures, verdicts and the report.

The records are simulated.
"""

import functools
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import follijax as fj
from follijax.study.definitions import Curve

CYCLES = Path(__file__).parents[1] / "cycles"
TRUTH = pd.read_csv(CYCLES / "simulated-study-truth.csv", dtype={"cow": str}).set_index("cow")


def record(name):
    return next(iter(fj.read(CYCLES / f"simulated-{name}.csv").values()))


@functools.cache
def fitted(name):
    return fj.fit(record(name), model=fj.LifeCycle())


def test_the_life_cycle_follows_its_stated_equations():
    vigour, days = np.array([1.1, 0.9, 1.0]), np.arange(15.0)

    def up(value, half, power):
        return value**power / (value**power + half**power)

    def rates(t, y):
        x, s_bar = y.reshape(2, 3)
        w = (x / 8.3) ** 3
        exerted = 1.4 * w * up(x, 8.3, 6) * (1 - up(s_bar, 0.4, 16))
        u = (exerted.sum() - exerted) / (exerted.sum() - exerted + w)
        growth = vigour * 1.6 * (1 - u) * (1 - up(s_bar, 0.45, 16)) - 1.3 * up(
            s_bar, 0.5, 16
        ) * x / (x + 0.2 * 8.3)
        return np.r_[growth, np.log(1.8) * (1 + 2 * u) * (1 - s_bar) / (vigour**2 * 9)]

    exact = solve_ivp(
        rates, (0, 14), [4, 4.5, 3.5, 0.1, 0.1, 0.1], "DOP853", days, rtol=1e-11, atol=1e-12
    ).y.T
    model = fj.LifeCycle(x0=[4, 4.5, 3.5], s0=[0.4, 0.45, 0.35], vigour=vigour)
    found = fj.simulate(model, days)
    np.testing.assert_allclose(np.c_[found.x, found.s_bar], exact, atol=1e-6)
    assert found.x[0, 0] < found.x[0, 1] and found.x[8, 0] > found.x[8, 1]  # sizes may cross
    np.testing.assert_allclose(
        fj.simulate(model, days, method="exact", cells=400).x, exact[:, :3], atol=1e-4
    )
    swept = fj.sweep(model, pd.DataFrame({"lifespan": [9.0]}), days=14)
    np.testing.assert_allclose(swept.filter(like="x_final").iloc[0], exact[-1, :3], atol=2e-4)


def test_every_heifer_has_her_number_of_waves():
    herd = fj.read(CYCLES / "simulated-study.csv")
    assert {name: len(fj.find_waves(cow)) for name, cow in herd.items()} == TRUTH.waves.to_dict()


def test_observed_measures_of_straight_lines():
    dominant = [4, 6, 8, 10, 12, 14, 14, 13, 12, 11, 10]
    rows = [(day, "D", size) for day, size in enumerate(dominant, 3)]
    rows += [(day, "S", size) for day, size in enumerate([4, 6, 8, 8, 7], 3)]
    rows += [(day, None, level) for day, level in enumerate([1, 2, 5, 3], 3)]
    found = fj.measures(fj.Cow("drawn", rows)).set_index("measure").observed.to_dict()
    expected = {
        "emergence_day": 3,
        "growth_mm_per_day": 2,
        "max_diameter_mm": 14,
        "max_diameter_day": 8,
    }
    expected |= {"regression_mm_per_day": 1, "subordinate_max_mm": 8}
    # Deviation comes from a regression that allows for noise, and is meant to be unbiased to 0.4
    # mm.
    assert found.pop("deviation_diameter_mm") == pytest.approx(8, abs=0.4)
    assert found.pop("deviation_day") == pytest.approx(5, abs=0.2)
    assert found == pytest.approx(
        expected | {"e2_peak": 5, "e2_peak_day": 5, "dominant_follicles": 1}
    )


@pytest.mark.parametrize("subordinate", [{3: 5.5, 4: 6, 5: 6}, {4: 6}, {5: 6, 6: 5}])
def test_a_dominant_follicle_seen_once_has_no_deviation(subordinate):
    rows = [(4, "D", 14), *((day, "S", size) for day, size in subordinate.items())]
    found = (
        fj.measures(fj.Cow("glimpsed", rows, wave="1"))
        .set_index("measure")
        .observed.dropna()
        .to_dict()
    )
    assert found.keys() == {"max_diameter_mm", "subordinate_max_mm", "dominant_follicles"}


def test_versions_of_a_curve_are_read_as_numpy_interpolates():
    rng = np.random.default_rng(0)
    curve = Curve(np.sort(rng.uniform(0, 10, 9)), rng.normal(size=(4, 9)))
    days = np.c_[rng.uniform(-2, 12, (4, 20)), np.tile(curve.days, (4, 1))]
    expected = [
        np.interp(own, curve.days, values) for own, values in zip(days, curve.values, strict=True)
    ]
    np.testing.assert_allclose(curve.at(days), expected, atol=1e-13)


def test_a_small_follicle_that_ovulates_makes_a_wave():
    assert [wave.dominant for wave in fj.find_waves(fj.read("simulated-study")["H01"])] == [
        "F1",
        "F4",
        "F8",
    ]


def test_a_sheets_own_wave_wins():
    cow = record("two-waves")
    assert len(fj.find_waves(cow)) == 2
    assert [wave.name for wave in fj.find_waves(fj.Cow("named", cow.measurements, wave="B"))] == [
        "B"
    ]


@pytest.mark.parametrize("name", ["two-waves", "ovulatory-wave", "regressing-follicle", "mare"])
def test_records_fit_to_their_noise(name):
    result = fitted(name)
    assert result.size.rmsd <= (1.0 if name == "mare" else 0.5) and result.rating("size") != "poor"
    assert name == "mare" or result.estradiol is None or result.estradiol.r >= 0.9


def test_fitted_measures_are_near_the_truth():
    first = (
        fj.measures(fj.fit(record("study"), model=fj.LifeCycle()))
        .query("wave == '1'")
        .set_index("measure")
    )
    for measure, error in {
        "max_diameter_mm": 0.6,
        "growth_mm_per_day": 0.2,
        "deviation_day": 0.6,
    }.items():
        assert first.fitted[measure] == pytest.approx(TRUTH[measure]["1101"], abs=error)
        assert first.lower[measure] < first.fitted[measure] < first.upper[measure]


def test_the_papers_model_on_a_whole_cycle_is_called_poor_first(cli, tmp_path):
    source = CYCLES / "simulated-two-waves.csv"
    status, output, _ = cli("fit", source, "--out", tmp_path)
    assert (
        status == 0 and "poor" in output.splitlines()[1] and "waves" in output and "±" not in output
    )
    assert f"follijax fit {source} --out {tmp_path} --model life-cycle" in output
    assert (
        pd.read_csv(tmp_path / "measures.csv")
        .query("measure == 'max_diameter_mm'")
        .lower.isna()
        .all()
    )
    page = next(tmp_path.glob("*/report.html")).read_text(encoding="utf-8")
    assert (
        page.index("poor")
        < page.index("<img")
        < page.index("Growth rate")
        < page.index("Parameters")
    )


def test_bounds_follow_the_size_of_a_mares_follicle():
    mare = fj.CompetingFollicles(
        x0=[14.0, 12.0], s0=1.0, gamma=0.008, kappa=1e-5, eta=0.1, nu=2.0, xi=45.0
    )
    assert fj.fit(oracles.observed(mare), fix={"nu": 2, "eta": 0.1}).model.xi == pytest.approx(
        45, rel=1e-3
    )


def test_the_picture_lies_on_the_days_of_the_scans_and_shows_only_what_was_measured():
    rows = [
        row._replace(day=row.day + 11) for row in oracles.observed(oracles.truth()).measurements
    ]
    figure = fj.plot_fit(fj.fit(fj.Cow("late", rows)))
    curve = max(
        figure.axes[0].lines,
        key=lambda line: (len(line.get_xdata()), max(line.get_ydata(), default=0)),
    )
    days, sizes = np.transpose([(row.day, row.value) for row in rows if row.follicle == "F1"])
    np.testing.assert_allclose(np.interp(days, *curve.get_data()), sizes, atol=0.05)
    assert len(figure.axes) == 1


def test_a_stored_life_cycle_fit_is_the_same_model(tmp_path):
    fj.save_fit(result := fitted("two-waves"), tmp_path / "fit.json")
    again = fj.load_fit(tmp_path / "fit.json")
    assert again.cow == result.cow and again.verdicts == result.verdicts
    np.testing.assert_array_equal(
        *(fj.simulate(own.model, np.arange(20.0)).e2 for own in (result, again))
    )


def test_progesterone_lowers_estradiol_as_stated():
    def secreted(progesterone):
        given = fj.Input([0.0, 9.0], [progesterone] * 2)
        return float(
            fj.simulate(
                fj.LifeCycle(e2_base=0.0, e2_0=0.0, p4_half=2.0, progesterone=given), 6.0
            ).e2[0]
        )

    assert [secreted(2.0) / secreted(0.0), secreted(6.0) / secreted(0.0)] == pytest.approx(
        [1 / 2, 1 / 10], rel=1e-5
    )


def test_the_intervals_of_the_measures_hold_on_straight_lines():
    rng, days, holds = np.random.default_rng(0), np.arange(19.0), []
    truth = {
        "max_diameter_mm": 14.5,
        "growth_mm_per_day": 1.5,
        "regression_mm_per_day": 1.1,
        "subordinate_max_mm": 8.2,
    }
    curves = {
        "D": np.minimum(4 + 1.5 * days, 14.5) - 1.1 * np.maximum(days - 10, 0),
        "S": np.minimum(4 + 1.4 * days, 8.2) - np.maximum(days - 5, 0),
    }
    for _ in range(20):
        rows = [
            (d, f, x + rng.normal(0, 0.4))
            for f in curves
            for d, x in zip(days, curves[f], strict=True)
            if x >= 4
        ]
        found = fj.measures(fj.fit(fj.Cow("A", rows), model=fj.LifeCycle())).set_index("measure")
        holds += [found.lower[name] <= value <= found.upper[name] for name, value in truth.items()]
        assert found.upper["max_diameter_mm"] - found.lower["max_diameter_mm"] < 2.5
    assert np.mean(holds) >= 0.9


@pytest.mark.slow
def test_the_life_cycle_pools_and_its_predictive_check_follows_the_scans():
    herd = fj.read(CYCLES.with_name("studies") / "simulated-progesterone.csv")
    result = fj.pool(herd, model=fj.LifeCycle())
    assert result.converged and result.noise["size"] < 0.6
    medians = [
        row for row in result.predictive_check if (row.series, row.percentile) == ("size", 50)
    ]
    assert np.mean([row.lower - 0.5 <= row.observed <= row.upper + 0.5 for row in medians]) >= 0.8
