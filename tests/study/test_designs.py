"""Blocks, factors, periods, censoring and windows, against SciPy and statsmodels' formulas."""

import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from simulated_studies import scanned, with_sizes
from statsmodels.stats.anova import anova_lm

import follijax as fj
from follijax.data.cow import tidy_csv

DIAMETER = "ovulatory_diameter_mm"


def row_of(study, measure, group):
    (row,) = study.groups.query(
        "scope == 'animal' and measure == @measure and group == @group"
    ).itertuples()
    return row


def effects_of(study, measure=DIAMETER):
    return study.effects.query("scope == 'animal' and measure == @measure").set_index("effect")


def unbalanced(seed, groups=("Control", "Treated"), count=30):
    rng = np.random.default_rng(seed)
    place = np.arange(count) % len(groups)
    farm = 1 + (rng.random(count) < 0.15 + 0.7 * place / place.max()) + (rng.random(count) < 0.2)
    table = pd.DataFrame(
        {"cow": [f"A{k}" for k in range(count)], "group": np.array(groups)[place], "farm": farm}
    )
    return table.assign(
        diet=rng.choice(["low", "high"], count), size=12 + 2 * farm + rng.normal(0, 0.8, count)
    )


def assert_is_anova(found, fit, names):
    for ours, theirs in names.items():
        right = anova_lm(fit, typ=2).loc[theirs]
        expected = [right.F, right.df, fit.df_resid, right["PR(>F)"]]
        assert found.loc[ours, ["statistic", "df1", "df2", "p"]].tolist() == pytest.approx(
            expected
        ), ours


def test_a_block_of_numbers_and_a_factor_are_categories_with_sums_of_type_two():
    table = unbalanced(0)
    study = fj.describe(with_sizes(table), blocks=["Farm"], factors=["Diet"])
    additive = smf.ols("size ~ group + C(farm) + diet", table).fit()
    row, term = row_of(study, DIAMETER, "Treated"), "group[T.Treated]"
    expected = [additive.params[term], *additive.conf_int().loc[term], additive.pvalues[term]]
    assert [row.difference, row.lower, row.upper, row.p] == pytest.approx(expected)
    names = {"group": "group", "Farm": "C(farm)", "Diet": "diet", "group x Diet": "group:diet"}
    assert_is_anova(effects_of(study), smf.ols("size ~ group * diet + C(farm)", table).fit(), names)
    assert "not allowing for Farm and Diet" in row_of(study, "ovulated", "Treated").test


def test_an_unused_unbalanced_column_is_named_first():
    cows = with_sizes(unbalanced(0))
    assert str(fj.describe(cows)).startswith("Warning: The column 'farm' is unbalanced")
    assert "--block farm" in fj.describe(cows).cautions()[0]
    assert not any("farm" in text for text in fj.describe(cows, blocks="farm").cautions())
    with pytest.raises(fj.InputError, match="Did you mean farm"):
        fj.describe(cows, blocks=["farms"])


def test_a_block_that_is_the_group_leaves_no_test():
    table = unbalanced(1).assign(farm=lambda table: table.group.str[0])
    row = row_of(fj.describe(with_sizes(table), blocks=["farm"]), DIAMETER, "Treated")
    assert np.isnan([row.difference, row.p]).all() and "cannot tell the group from farm" in row.test


def test_a_crossover_allows_for_its_periods():
    rng = np.random.default_rng(2)
    orders = [("Control", "Treated")] * 9 + [("Treated", "Control")] * 3
    rows = [
        (f"A{k}", group, str(period))
        for k, order in enumerate(orders)
        for period, group in enumerate(order)
    ]
    table = pd.DataFrame(rows, columns=["cow", "group", "period"])
    table["size"] = (
        14 + 2 * (table.period == "1") + np.repeat(rng.normal(0, 1, 12), 2) + rng.normal(0, 0.5, 24)
    )
    fit = smf.ols("size ~ group + period + cow", table).fit()
    study = fj.describe(with_sizes(table))
    assert_is_anova(effects_of(study), fit, {"group": "group", "period": "period"})
    assert row_of(study, DIAMETER, "Treated").difference == pytest.approx(
        fit.params["group[T.Treated]"]
    )


def test_numeric_groups_get_an_overall_test_and_a_trend():
    table = unbalanced(3, ("0 mg", "1 mg", "2 mg", "4 mg"), 28).drop(columns=["farm", "diet"])
    found = effects_of(fj.describe(with_sizes(table)))
    assert found.p["group"] == pytest.approx(
        stats.f_oneway(*(rows["size"] for _, rows in table.groupby("group"))).pvalue
    )
    line = smf.ols("size ~ dose", table.assign(dose=table.group.str[0].astype(float))).fit()
    statistic = line.ess / smf.ols("size ~ group", table).fit().mse_resid
    assert found.loc["trend", ["statistic", "df1", "df2"]].tolist() == pytest.approx(
        [statistic, 1, 24]
    )


@pytest.fixture(scope="module")
def censored():
    """Two treated cows leave on day 11, and the slow controls have not ovulated by day 20."""
    days = {
        "Control": [12, 15, 17, 19, 25, 26, 27],
        "Treated": [10, 10, 11, 12, 13, 14, 16, 18, 18],
    }
    cows = [
        scanned(f"{group[0]}{k}", group, ovulates_on=day, last_scan=11 if day == 18 else 20)
        for group in days
        for k, day in enumerate(days[group])
    ]
    return fj.describe(cows, windows={"early": (10, 12), "late": (13, 20)})


def test_days_that_were_not_reached_are_censored(censored):
    control = stats.CensoredData(uncensored=[12, 15, 17, 19], right=[20] * 3)
    treated = stats.CensoredData(uncensored=[10, 10, 11, 12, 13, 14, 16], right=[11] * 2)
    row = row_of(censored, "first_ovulation_day", "Treated")
    assert row.p == pytest.approx(stats.logrank(control, treated).pvalue)
    assert (row.test, row.n, row.censored, row.median) == ("log-rank", 7, 2, 12.5)
    assert row_of(censored, "first_ovulation_day", "Control").median == 19


def test_cows_that_left_are_neither_0_nor_lost(censored):
    shares = {
        (measure, group): (row.n, round(row.n * row.mean))
        for measure in ("ovulated", "ovulated_early", "ovulated_late")
        for group in ("Control", "Treated")
        for row in [row_of(censored, measure, group)]
    }
    assert list(shares.values()) == [(7, 4), (7, 7), (7, 1), (7, 4), (7, 3), (7, 3)]
    left = censored.animals.set_index("cow").loc[["T7", "T8"]]
    assert left[["ovulations", "first_ovulation_day", "ovulated_early"]].isna().all(axis=None)
    assert (left.last_scan_day == 11).all()
    assert ["Ovulated", "4/7 (57%)", "7/7 (100%)"] in [row[:3] for row in censored.cells("animal")]


def test_each_n_and_those_left_out_add_up_to_the_group(censored):
    keys = ["scope", "measure", "source", "group"]
    counts = censored.groups.set_index(keys).n.add(
        censored.left_out.groupby(keys).size(), fill_value=0
    )
    assert set(counts.xs("Control", level="group")) == {7} and set(
        counts.xs("Treated", level="group")
    ) == {9}


def test_the_first_and_the_last_ovulation_are_told_apart():
    early, late = (
        scanned("A", None, size=13, last_scan=32),
        scanned("A", None, size=17, ovulates_on=30, last_scan=32),
    )
    second = [row._replace(follicle="G") for row in late.measurements if row.follicle == "F"]
    (row,) = fj.describe(fj.Cow("A", [*early.measurements, *second])).animals.itertuples()
    assert (row.first_ovulation_day, row.first_ovulatory_diameter_mm) == (10, 13)
    assert (row.ovulation_day, row.ovulatory_diameter_mm, row.interovulatory_days) == (30, 17, 20)


def test_a_yes_or_no_column_is_used():
    answers = ["yes", "no", "no", "yes", "yes", "yes", ""]
    sheet = pd.DataFrame(
        {"Cow": list("ABCDEFG"), "Group": list("aaabbbb"), "Day": 9, "Follicle (mm)": 12.5}
    )
    study = fj.describe(fj.read(sheet.assign(**{"Ovulated?": answers})))
    assert [(row.n, row.mean) for row in (row_of(study, "ovulated", group) for group in "ab")] == [
        (3, 1 / 3),
        (3, 1),
    ]
    assert study.animals[["waves", "first_ovulation_day"]].isna().all(axis=None)


def test_luteal_measures_of_animals_that_were_only_bled():
    levels = {
        "A": [0.2, 2, 6, 4, 0.9, 0.3],
        "B": [0.2, 2, 5, 5, 4, 3],
        "C": [0.2, 0.3, 0.2, 0.4, 0.2, 0.2],
        "D": [0.2, 2, 3],
    }
    cows = [
        fj.Cow(name, series={"p4": zip(range(0, 12, 2), own, strict=False)})
        for name, own in levels.items()
    ]
    animals = fj.describe(cows).animals.set_index("cow")
    np.testing.assert_allclose(animals.luteolysis_day, [8, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(animals.p4_peak, [6, 5, 0.4, np.nan])
    np.testing.assert_allclose(animals.p4_auc, [26.3, 35.2, 2.6, np.nan])
    assert animals[["waves", "ovulations", "last_scan_day"]].isna().all(axis=None)


def test_waves_that_just_miss_the_threshold_suggest_a_species():
    def doe(name, species):
        rows = [
            (6 * wave + age, f"F{wave}", 7 - abs(age - 4)) for wave in range(4) for age in range(9)
        ]
        return fj.Cow(name, rows, species=species)

    assert "--species" in fj.describe([doe(name, None) for name in "ABC"]).cautions()[0]
    study = fj.describe([doe(name, "goat") for name in "ABC"])
    assert not study.cautions() and (study.animals.waves == 4).all()
    assert not fj.describe(fj.read("simulated-study")).cautions()


def test_the_command_fits_a_terminal_and_writes_a_journals_table(cli, tmp_path):
    table = unbalanced(
        4, ("=Control", "Low dose of eCG", "High dose of eCG", "eCG with progesterone"), 24
    )
    scans = pd.read_csv(io.StringIO(tidy_csv(fj.Herd(with_sizes(table)))))
    scans.merge(table[["cow", "farm"]]).rename(columns={"farm": "Pen"}).to_csv(
        tmp_path / "scans.csv", index=False
    )
    flags = "--block", "Pen", "--window", "first=0:10", "--out", tmp_path / "out"
    status, shown, errors = cli("describe", tmp_path / "scans.csv", *flags)
    assert status == 0, errors
    assert max(len(line) for line in shown.splitlines() if str(tmp_path) not in line) <= 80
    cells = [
        cell
        for row in openpyxl.load_workbook(tmp_path / "out/table.xlsx").active
        for cell in row
        if cell.value
    ]
    texts = [cell.value for cell in cells]
    assert {"=Control", "6/6 (100%)", "p", "adjusted p"} <= set(texts) and {
        cell.data_type for cell in cells
    } == {"s"}
    assert any(text.startswith("linear model: F(3, 18) = ") for text in texts)
    page = (tmp_path / "out/index.html").read_text(encoding="utf-8")
    assert "linear model with group and Pen" in page and "What became of the input" in page


def test_two_plain_groups_need_no_statsmodels():
    script = (
        "import sys, follijax as fj; fj.describe(fj.read('simulated-study')); "
        "print('statsmodels' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_censored_days_of_a_crossover_get_the_sign_test():
    control = [12, 13, 20, 20, 11, 12, 10, 20]
    treated = [10, 11, 12, 14, 10, 13, 10, 20]  # Five sooner, one later, and two undecided.
    cows = []
    for group, days in {"Control": control, "Treated": treated}.items():
        for number, day in enumerate(days):
            cows.append(scanned(f"A{number}", group, ovulates_on=day, period=group))
    row = row_of(fj.describe(cows), "first_ovulation_day", "Treated")
    assert row.p == pytest.approx(stats.binomtest(5, 6).pvalue)
