"""All that is read off the scans without a model.

The studies are simulated, and come with their truth.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import follijax as fj
from follijax.study.by_day import repeated_measures

STUDIES = Path(__file__).parents[1] / "studies"


def grown_to(size, name, group=None, *, ovulates=False, more=(), **labels):
    rows = [(day, "F", 4 + (size - 4) * day / 6) for day in range(7)]
    return fj.Cow(
        name, [*rows, *[(7, "F", None, False, True)] * ovulates, *more], group=group, **labels
    )


def observed(sizes):
    cow = fj.Cow("A", [(day, "F", size) for day, size in enumerate(sizes)])
    return fj.measures(cow).set_index("measure").observed


@pytest.mark.parametrize("path", sorted(STUDIES.glob("truth/*.csv")), ids=lambda path: path.stem)
def test_waves_ovulations_and_measures_match_the_truth(path):
    study, truth = fj.describe(fj.read(STUDIES / path.name)), pd.read_csv(path)
    counts, animals = (
        truth[truth.wave.isna()].pivot(index="cow", columns="measure", values="truth"),
        study.animals,
    )
    assert animals.set_index("cow").waves.to_dict() == counts.waves.to_dict()
    assert (
        "ranks" in path.name
        or animals.set_index("cow").ovulations.to_dict() == counts.ovulations.to_dict()
    )
    both = (
        truth.dropna()
        .astype({"wave": int})
        .astype({"wave": str})
        .merge(study.measures, on=["cow", "wave", "measure"])
    )
    errors = (both.observed - both.truth).abs().groupby(both.measure).median()
    # Of many dominant follicles, the truth describes the first, and the measures the largest.
    assert (errors["max_diameter_mm"] < 1 or "superovulation" in path.name) and not errors.get(
        "subordinate_max_mm", 0
    ) > 1


def test_a_codominant_follicle_is_no_subordinate():
    found = fj.describe(fj.read(STUDIES / "simulated-codominant.csv")).measures
    by_wave = found.pivot(index=["cow", "wave"], columns="measure", values="observed")
    assert by_wave.dominant_follicles.max() == 2 and by_wave.subordinate_max_mm.max() < 10


def test_an_ovulation_within_a_long_gap_is_counted_and_not_dated():
    animals = fj.describe(fj.read(STUDIES / "simulated-ovsynch.csv")).animals
    assert (animals.ovulations == 2).all() and (animals.ovulation_day == 11).all()
    assert animals.interovulatory_days.isna().all()


def test_an_unmarked_ovulation_is_inferred_and_said_to_be():
    study = fj.describe([grown_to(15, "A", more=[(day, "S", 5.0) for day in range(9)])])
    assert study.animals.ovulation_day.tolist() == [7] and "inferred" in str(study)


def test_what_the_record_does_not_reach_is_blank():
    assert not observed([4, 7, 10, 13, 16, 14.3, 15.8])["regression_mm_per_day"] < 0
    assert observed(12 + 0.8 * np.arange(6))[["emergence_day", "max_diameter_day"]].isna().all()


def test_the_observed_deviation_is_unbiased_under_noise():
    rng, days, found = np.random.default_rng(0), np.arange(10.0), []
    for _ in range(40):
        curves = {
            "D": 4 + 1.5 * days,
            "S": np.minimum(4 + 1.4 * days, 8.2) - np.maximum(days - 5, 0),
        }
        rows = [
            (day, f, x + rng.normal(0, 0.4))
            for f in curves
            for day, x in zip(days, curves[f], strict=True)
        ]
        found.append(
            fj.measures(fj.Cow("A", rows)).set_index("measure").observed["deviation_diameter_mm"]
        )
    assert np.nanmean(found) == pytest.approx(8.5, abs=0.4)


def test_groups_have_their_means_and_shares_get_fishers_test():
    sizes = {"control": [14.0, 15.5, 14.8, 16.1, 15.0], "treated": [13.1, 14.2, 14.0, 14.7, 14.1]}
    cows = [
        grown_to(x, f"{g}{k}", g, ovulates=g == "control" or k == 0)
        for g in sizes
        for k, x in enumerate(sizes[g])
    ]
    study = fj.describe(cows, primary=["ovulated"])
    table = study.groups.set_index(["scope", "measure", "group"])
    for group, values in sizes.items():
        expected = pytest.approx([5, np.mean(values), stats.sem(values)])
        assert table.loc[("1", "max_diameter_mm", group), ["n", "mean", "sem"]].tolist() == expected
        assert (
            study.by_day.query("day == 6 and group == @group")[["n", "mean", "sem"]]
            .iloc[0]
            .tolist()
            == expected
        )
    share = table.loc["animal", "ovulated", "treated"]
    assert share.test == "Fisher's exact" and share["mean"] == 0.2
    assert share.p_adjusted == share.p == pytest.approx(stats.fisher_exact([[1, 4], [5, 0]]).pvalue)


def test_the_mean_curves_have_the_sem():
    sizes = [14.0, 15.5, 14.8, 16.1]
    figure = fj.plot_study([grown_to(size, str(k)) for k, size in enumerate(sizes)])
    bars = [
        bar
        for axes in figure.axes
        for lines in axes.collections
        for bar in getattr(lines, "get_segments", list)()
    ]
    (bar,) = [bar for bar in bars if len(bar) and bar[0, 0] == 6]
    assert bar[:, 1].tolist() == pytest.approx(
        np.mean(sizes) + stats.sem(sizes) * np.array([-1, 1])
    )


def test_mean_estradiol_does_not_bridge_samples_below_the_limit():
    blood = [
        fj.Measurement(day, None, 0.5 if 1 <= day <= 5 else 6.0, 1 <= day <= 5) for day in range(7)
    ]
    figure = fj.plot_study([grown_to(15, name, more=blood) for name in "ABC"])
    panels = [axes for axes in figure.axes if "estradiol" in axes.get_ylabel().lower()]
    assert (
        0
        < max(y for axes in panels for line in axes.lines for x, y in line.get_xydata() if x == 3)
        <= 0.5
    )


def test_with_two_days_the_repeated_measures_tests_are_welchs():
    first, second = (
        np.random.default_rng(0).normal(size=(2, 7, 2)) + np.array([0, 0.8])[:, None, None]
    )
    values = np.full((2, 14, 2), np.nan)
    values[0, :7], values[1, 7:] = first, second
    found = repeated_measures(values)
    for effect, weights in {"group": [1, 1], "group x day": [1, -1]}.items():
        welch = stats.ttest_ind(first @ weights, second @ weights, equal_var=False)
        assert (found[effect].p, found[effect].df2) == pytest.approx((welch.pvalue, welch.df))


def test_a_few_animals_in_both_groups_do_not_make_the_test_paired():
    cows = [grown_to(16 + k / 20, str(k), "control") for k in range(20)]
    cows += [grown_to(13 + k / 20, str(k), "treated", period="2") for k in range(18, 22)]
    row = fj.compare(cows).query("measure == 'max_diameter_mm'").iloc[0]
    assert (row.n, row.n_reference, row.test) == (4, 18, "Welch's t")


def test_two_animals_that_lie_close_together_are_no_proof():
    control = [13.0, 17.0, 16.5, 13.5, 17.5, 16.0, 17.2]
    cows = [
        grown_to(x, str(k), "control" if k < 7 else "treated")
        for k, x in enumerate([*control, 13.4, 13.5])
    ]
    row = fj.compare(cows).query("measure == 'max_diameter_mm'").iloc[0]
    assert row.p == pytest.approx(stats.ttest_ind(control, [13.4, 13.5]).pvalue) and row.p > 0.05


def test_one_cow_that_changes_group_does_not_merge_the_waves():
    cows = [
        grown_to(
            12 + 3 * int(wave) + k / 10, str(k), "ab"[(k + (k == 0 and wave == "2")) % 2], wave=wave
        )
        for k in range(20)
        for wave in "12"
    ]
    assert set(fj.compare(cows).wave) == {"1", "2"}


def test_measures_tell_periods_apart():
    table = fj.measures([grown_to(14, "A", "x", period="1"), grown_to(17, "A", "x", period="2")])
    assert table.query("measure == 'max_diameter_mm'").set_index("period").observed.to_dict() == {
        "1": 14,
        "2": 17,
    }


def test_the_command_imports_no_jax_and_writes_every_table(spawn, tmp_path):
    process = spawn(
        "describe", STUDIES / "simulated-cyst.csv", "--out", tmp_path, flags=["-X", "importtime"]
    )
    assert " jax\n" not in process.communicate()[1] and process.returncode == 0
    names = {"measures", "comparisons", "animals", "groups", "by-day", "by-day-tests", "effects"}
    assert {path.stem for path in tmp_path.glob("*.csv")} == names and (
        tmp_path / "index.html"
    ).exists()


def test_a_study_too_sparse_to_fit_still_gets_its_tables(cli, tmp_path):
    status, _, errors = cli(
        "fit", STUDIES / "simulated-ovsynch.csv", "--from", 9, "--to", 9.5, "--out", tmp_path
    )
    assert status != 0 and "tables" in errors and (tmp_path / "index.html").exists()
    assert len(pd.read_csv(tmp_path / "animals.csv")) == 8
    cli("fit", STUDIES / "simulated-ovsynch.csv", "--no-report", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "animals.csv").ovulation_day.tolist() == [11] * 8


@pytest.mark.parametrize(("peak", "dominant", "subordinate"), [(9.4, 1, 9.4), (11.0, 2, 6.0)])
def test_a_follicle_that_stops_just_past_the_threshold_is_a_subordinate(
    peak, dominant, subordinate
):
    peaks = {"F1": 15.0, "F2": peak, "F3": 6.0}
    sizes = [
        (d, name, min(4 + 1.5 * d, top, top + 9 - d))
        for name, top in peaks.items()
        for d in range(12)
    ]
    found = fj.measures(fj.Cow("simulated", sizes)).set_index("measure").observed
    assert (found.dominant_follicles, found.subordinate_max_mm) == (dominant, subordinate)
