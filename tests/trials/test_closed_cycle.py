"""The closed cycle, against SciPy with events and against published experiments."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy_cycle import ScipyCow

import follijax as fj
from follijax.models.base import specs
from follijax.trials.evidence import SCORE

EVERY_TREATMENT = [
    (0, "estradiol", 2),
    (0, "insert", 1, 7),
    (4.5, "fsh", 0.3),
    (6.25, "pgf"),
    (9, "gnrh"),
    (12, "ablate-largest", 1),
    (14, "progesterone", 2, 3.5),
    (20, "ablate", 6),
]


@pytest.fixture(scope="module")
def treated():
    return fj.trial(
        {"all": EVERY_TREATMENT, "none": "none", "ovsynch": "ovsynch"},
        cows=8,
        animals="lactating",
        seed=3,
    )


def from_ovulation(protocols, days, **options):
    return fj.trial(protocols, cows=256, start_day=0, days=days, seed=11, **options)


@pytest.mark.parametrize("protocol", ["all", "none", "ovsynch"])
def test_the_same_follicles_ovulate_as_in_scipy_within_a_hundredth_of_a_day(treated, protocol):
    for cow, ours in treated.ovulations[treated.ovulations.group == protocol].groupby("cow"):
        model = treated.model_of(cow, protocol)
        start = float(model.protocol_day)
        expected = [
            (day - start, f"F{k + 1}", x)
            for k, day, x in ScipyCow(model).run(start + 30)
            if day > start
        ]
        days, follicles, diameters = zip(*sorted(expected), strict=True)
        assert sorted(ours.follicle) == sorted(follicles)
        np.testing.assert_allclose(ours.day, days, atol=0.01)
        np.testing.assert_allclose(sorted(ours.diameter_mm), sorted(diameters), atol=0.03)


@pytest.mark.slow
def test_one_cow_is_an_ordinary_model_with_densities_gradients_and_sweeps():
    result = fj.trial({"pgf": [(0, "pgf")]}, cows=1, start_day=7, days=8)
    model = result.model_of("simulated-1")
    start = float(model.protocol_day)

    def by_scipy(day):
        return ScipyCow(model.replace(protocol_day=day)).run(start + 8)[-1][1]

    def ovulation(day):
        return fj.simulate(model.replace(protocol_day=day), [start + 8]).trigger_days["ovulation"][
            1
        ]

    day = start + 0.3
    value, slope = jax.jvp(ovulation, (day,), (1.0,))
    assert value == pytest.approx(by_scipy(day), abs=1e-4)
    assert slope == pytest.approx((by_scipy(day + 0.01) - by_scipy(day - 0.01)) / 0.02, rel=1e-2)
    moments, density = (
        fj.simulate(model, [start + 2], **options) for options in ({}, {"cells": 400})
    )
    np.testing.assert_allclose(density.x, moments.x, atol=0.05)
    swept = fj.sweep(model, {"protocol_day": (start, start + 1)}, grid=2, days=start + 2)
    assert swept.ok.all() and swept.e2_final[0] == pytest.approx(float(moments.e2[0]), rel=1e-3)


def test_heifers_cycle_as_published_and_go_on_for_200_days():
    result = fj.trial("none", cows=128, start_day=0, days=200, seed=5)
    events = result.ovulations.groupby(["cow", "day"]).size().rename("count").reset_index()
    cycles = events.groupby("cow").day.diff().dropna()
    assert (result.cows.first_ovulation_day <= 30).mean() >= 0.95
    assert (events.groupby("cow").day.max() > 170).sum() >= 0.97 * 128
    assert cycles.mean() == pytest.approx(22.0, abs=0.82) and (events["count"] > 1).mean() < 0.099


def test_pgf_makes_the_first_wave_ovulate_on_days_5_and_8_but_not_on_day_12():
    result = from_ovulation({str(day): [(day, "pgf")] for day in (3, 5, 8, 12)}, 21)
    first = result.ovulations.groupby(["group", "cow"]).first()
    seen = (
        result.scans()
        .dropna(subset="follicle")
        .groupby(["group", "cow", "follicle"])
        .day.min()
        .rename("seen")
    )
    of_first_wave = (
        (first.set_index("follicle", append=True).join(seen).seen <= 2).groupby("group").mean()
    )
    assert of_first_wave["5"] > 0.8 and of_first_wave["8"] > 0.7 and of_first_wave["12"] < 0.3
    assert first.day["5"].median() - 5 == pytest.approx(3.0, rel=0.1)
    assert (first.day["3"] < 12).mean() < 0.05  # A young corpus luteum does not respond.


def test_inserts_prolong_the_cycle_and_only_one_lets_the_follicle_persist():
    result = from_ovulation({str(n): [(13, "insert", n, 14)] for n in (1, 2)}, 36)
    first = (
        result.ovulations.groupby(["group", "cow"])
        .first()
        .groupby("group")[["day", "diameter_mm"]]
        .mean()
    )
    np.testing.assert_allclose(first.day, [30, 31], atol=1)
    assert first.diameter_mm["1"] > first.diameter_mm["2"] + 3
    one, two = result.scans().query("day == 26").groupby("group")["progesterone (ng/ml)"].mean()
    assert 0.9 <= one <= 2.1 and 3.7 <= two <= 4.9


def test_ovsynch_synchronises_lactating_cows_as_published():
    result = fj.trial("ovsynch", cows=512, animals="lactating", days=11, seed=2)
    assert 0.56 <= (result.cows.first_ovulation_day <= 2).mean() <= 0.72
    assert 0.783 <= result.protocols.synchronised[0] <= 0.957
    in_window = result.ovulations.query("9 < day <= 11")
    last_samples = in_window.assign(day=in_window.day.astype(int))[["cow", "day"]]
    blood = result.scans().merge(last_samples)
    regressed = blood[blood["progesterone (ng/ml)"] < 1].cow.nunique()
    assert result.protocols.synchronised[0] == regressed / 512 < in_window.cow.nunique() / 512


def test_after_ablation_the_largest_follicle_left_mostly_takes_over_only_if_it_is_over_7_mm():
    scans = from_ovulation({str(n): [(3, "ablate-largest", n)] for n in (1, 2, 3)}, 10).scans()
    scans = scans[scans.diameter_mm.str.match(r"\d", na=False)].astype({"diameter_mm": float})
    outcomes = []
    for _, cow in scans.groupby(["group", "cow"]):
        left = cow[(cow.day == 3) & cow.follicle.isin(cow.follicle[cow.day == 4])].nlargest(
            1, "diameter_mm"
        )
        large = cow[(cow.day > 3) & (cow.diameter_mm >= 10)].sort_values(
            ["day", "diameter_mm"], ascending=[True, False]
        )
        if len(left) and len(large):
            outcomes.append(
                (left.diameter_mm.iloc[0] > 7, left.follicle.iloc[0] == large.follicle.iloc[0])
            )
    over, wins = np.transpose(outcomes)
    assert (
        wins[over].mean() > 0.68 and wins[~over].mean() < 0.31
    )  # The ends of the published 95% intervals.


def test_every_constant_has_a_meaning_and_a_source_and_stands_in_the_manual():
    manual, model = (
        (Path(__file__).parents[2] / "docs/trials.md").read_text(encoding="utf-8"),
        fj.ClosedCycle(),
    )
    for name, spec in specs(model).items():
        if not spec.per_follicle and name != "protocol_day":
            meaning, source = spec.meaning.removesuffix(")").rsplit(" (", 1)
            assert (
                f"| `{name}` | {float(getattr(model, name)):g} | {spec.units} "
                f"| {meaning} | {source} |" in manual
            )


def test_the_page_and_the_manual_state_the_score_of_the_manuals_tables():
    manual = (Path(__file__).parents[2] / "docs/trials.md").read_text(encoding="utf-8")
    *calibrated, further = re.findall(r"\| experiment and figure.*?\n\n", manual, re.DOTALL)
    rows = set("".join(calibrated).splitlines())
    misses = sum(row.endswith("**no** |") for row in rows)
    assert f" {80 - misses} of the 80 " in SCORE and SCORE in manual
    assert f" {further.count('| yes |')} of 9 " in SCORE


def test_a_cow_who_ovulates_beside_her_corpus_luteum_is_not_synchronised():
    protocols = {"whole": "ovsynch", "without": [(0, "gnrh"), (9, "gnrh")]}
    result = fj.trial(protocols, cows=128, start_day=0, days=11)
    whole, without = result.protocols.synchronised
    ovulated = result.ovulations.query("group == 'without' and 9 < day <= 11").cow.nunique()
    assert whole > 0.5 and without < 0.05 and ovulated / 128 > 0.15


def test_under_progesterone_fewer_heifers_respond_to_gnrh():
    result = from_ovulation({str(day): [(day, "gnrh")] for day in (3.5, 9.5)}, 12)
    events = result.ovulations
    soon = events[(events.day - events.group.astype(float)).between(0, 1.5)]
    early, late = soon.groupby("group").cow.nunique() / 256
    assert early > 0.57 and late < 0.55  # The ends of the published 95% intervals.
