"""`follijax trial` and `fj.trial`: their files, their protocols, and their errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy_cycle import ScipyCow

import follijax as fj
from follijax.trials.evidence import known_faults
from follijax.trials.folder import TrialFolder
from follijax.trials.protocols import protocol_of
from follijax.trials.summary import share_interval

HEADER = "day,treatment,amount,days\n"


def test_the_command_writes_what_the_function_returns_and_describe_reads_it(cli, tmp_path):
    own = tmp_path / "=<b>mine, $1$.csv"
    own.write_text(HEADER + "0,GnRH,,\n7,PGF2α,,\n9,gnrh,,\n", encoding="utf-8")
    out = tmp_path / "trial"
    status, shown, _ = cli(
        "trial", "ovsynch", "none", own, "--cows", 6, "--days", 24, "--seed", 4, "--out", out
    )
    assert status == 0
    for text in (
        shown,
        *(
            (out / name).read_text(encoding="utf-8")
            for name in ("index.html", "protocols.csv", "trial.txt")
        ),
    ):
        assert "simulated" in text and "no pregnancy" in text and "no veterinary advice" in text
    assert "<b>mine" not in (out / "index.html").read_text(encoding="utf-8")
    assert sorted(path.name for path in out.iterdir() if path.name.startswith(".")) == []

    ovulations = pd.read_csv(out / "ovulations.csv")
    assert list(ovulations) == ["cow", "group", "day", "follicle", "diameter_mm"]
    by_group = {
        name: rows.drop(columns="group").to_numpy().tolist()
        for name, rows in ovulations.groupby("group")
    }
    again = (
        fj.trial("ovsynch", cows=6, days=24, seed=4)
        .ovulations.drop(columns="group")
        .to_numpy()
        .tolist()
    )
    assert by_group["ovsynch"] == by_group["'=<b>mine, $1$"] == again != by_group["none"]

    herd = fj.read(out / "scans.csv")
    assert not herd.warnings and {"progesterone", "corpus_luteum", "fsh"} <= set(
        next(iter(herd.values())).series
    )
    animals = (
        fj.describe(herd, reference="none").animals.query("group == 'ovsynch'").set_index("cow")
    )
    counts = ovulations.query("group == 'ovsynch'").groupby("cow").size()
    assert animals.ovulations[counts.index].tolist() == counts.tolist()


def test_every_protocol_meets_the_same_cows_however_many_there_are():
    few, many = (
        fj.trial({"late": [(5, "ablate")]}, cows=3, days=8),
        fj.trial(["two-pgf", "none"], cows=130, days=8),
    )
    before = [
        scans[(scans.day <= 5) & (scans.group == group) & scans.cow.isin(few.cows.cow)].drop(
            columns="group"
        )
        for scans, group in ((few.scans(), "late"), (many.scans(), "none"))
    ]
    pd.testing.assert_frame_equal(*(rows.reset_index(drop=True) for rows in before))
    assert many.cows.start_day.between(0, 21).all() and many.cows.start_day.nunique() == 130
    scans = few.scans()
    large = scans[(scans.day == 5) & (pd.to_numeric(scans.diameter_mm, errors="coerce") >= 5)]
    ablated = scans[(scans.day == 6) & (scans.diameter_mm == "ABL")]
    assert (
        len(large)
        and large[["cow", "follicle"]].values.tolist()
        == ablated[["cow", "follicle"]].values.tolist()
    )


@pytest.mark.parametrize("start_day", [0, 6.5])
def test_the_start_day_counts_from_ovulation(start_day):
    model = fj.trial("none", cows=2, start_day=start_day, days=1).model_of("simulated-2")
    start = float(model.protocol_day)
    assert start - ScipyCow(model).run(start + 0.02)[0][1] == pytest.approx(start_day, abs=0.01)


def test_a_stopped_trial_carries_on_and_takes_no_part_of_another(cli, tmp_path, monkeypatch):
    def run(out, seed):
        return cli(
            "trial",
            "two-pgf",
            "--cows",
            140,
            "--days",
            3,
            "--seed",
            seed,
            "--no-report",
            "--out",
            tmp_path / out,
        )

    with monkeypatch.context() as patch:
        patch.setattr(
            TrialFolder,
            "gather",
            lambda self: (_ for _ in ()).throw(fj.ComputationError("Stopped.")),
        )
        assert run("a", 1)[0] == run("a", 2)[0] == 1
    for part in (tmp_path / "a").glob(".trial-parts/*/1.zip"):
        part.write_bytes(part.read_bytes()[:999])
    status, shown, _ = run("a", 2)
    assert status == run("b", 2)[0] == 0 and "too early to judge two-pgf" in shown
    assert (tmp_path / "a/scans.csv").read_bytes() == (tmp_path / "b/scans.csv").read_bytes()
    assert np.isnan(pd.read_csv(tmp_path / "a/protocols.csv").synchronised[0])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("7,pfg,,", "pgf"),
        ("seven,pgf,,", "not a number"),
        ("-1,pgf,,", "between 0"),
        ("0,insert,1,", "number of days"),
        ("0,progesterone,,5", "ng/ml"),
        ("0,gnrh,100,", "usual doses"),
        ("0,fsh,1,4", "given once"),
        ("0,ablate-largest,1.5,", "whole number"),
        ("0,estradiol,1,,5", "no column"),
        ("0,pgf,nan,", "not a number"),
    ],
)
def test_a_mistake_in_a_protocol_names_its_row(cli, tmp_path, row, cause):
    (tmp_path / "mine.csv").write_text(f"{HEADER}0,gnrh,,\n\n{row}\n")
    status, _, errors = cli("trial", tmp_path / "mine.csv", "--out", tmp_path / "out")
    assert status == 2 and "row 4" in errors and cause in errors and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("ovsync", "Did you mean ovsynch"),
        ("none none", "both called"),
        ("none --cows 0", "at least one cow"),
        ("none --animals mares", "heifers"),
        ("none --start-day 9:3", "lower first"),
        ("none --start-day soon", "must be a number"),
        ("none --days 0", "between 1"),
    ],
)
def test_a_wrong_option_is_named(cli, tmp_path, arguments, cause):
    status, _, errors = cli("trial", *arguments.split(), "--out", tmp_path)
    assert status == 2 and cause in errors


def test_a_trial_does_not_write_over_a_labs_own_scans(cli, tmp_path):
    (tmp_path / "scans.csv").write_text("cow,day,F1\nA,0,5\n")
    assert cli("trial", "none", "--out", tmp_path)[0] == 2
    assert (tmp_path / "scans.csv").read_text() == "cow,day,F1\nA,0,5\n"


def test_only_a_protocol_with_a_doubtful_treatment_is_warned_of():
    protocols = [
        protocol_of("superovulation", [(1, "fsh")]),
        protocol_of("control", [(1, "fsh", 0), (2, "gnrh")]),
    ]
    (warning,) = known_faults(protocols)
    assert "wrong for FSH" in warning and warning.endswith("This affects superovulation.")


def test_the_interval_of_a_share_is_that_of_clopper_and_pearson():
    counts = [0, 3, 10]
    lower, upper = share_interval(pd.Series(counts), pd.Series([10] * 3))
    expected = [stats.binomtest(count, 10).proportion_ci() for count in counts]
    np.testing.assert_allclose(np.c_[lower, upper], expected, atol=1e-9)


def test_the_summary_counts_what_the_ovulations_show():
    result = fj.trial("two-pgf", cows=64, animals="lactating", days=24)
    (summary,) = result.protocols.itertuples()
    follicles = result.ovulations.groupby(["cow", "day"]).size()
    assert summary.multiple_ovulation == pytest.approx((follicles > 1).mean())
    assert (summary.window_from_day, summary.window_to_day) == (14, 21)
