import csv
import json
import time
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

import follijax as fj
from follijax.data.cow import tidy_csv

WIDE = Path(__file__).parents[1] / "inputs/wide.csv"


def herd_file(folder, cows):
    (folder / "herd.csv").write_text(tidy_csv(fj.Herd(cows)), encoding="utf-8")
    return folder / "herd.csv"


def test_fit_with_no_input_writes_everything(cli, tmp_path, simulated_cow):
    status, output, _ = cli("fit", "--intervals", "profile", "--out", tmp_path)
    folder = tmp_path / "simulated-cow"
    assert status == 0 and "Fit of simulated-cow" in output
    assert {file.name for file in folder.iterdir()} == {
        "fit.json",
        "fit.png",
        "fit.svg",
        "profiles.png",
        "report.html",
    }
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 2 and "://" not in page and "poorly" in page
    stored = json.loads((folder / "fit.json").read_text())
    values = stored["parameters"] | {
        f"{kind}_{k}": v
        for k, own in enumerate(stored["follicles"].values(), 1)
        for kind, v in own.items()
    }
    for series in ("size", "estradiol"):
        assert stored[series]["rmsd"] == pytest.approx(
            oracles.rmsd(oracles.residuals(values, simulated_cow, 0)[series]), abs=1e-7
        )
    assert pd.read_csv(tmp_path / "summary.csv").xi[0] == pytest.approx(values["xi"])

    assert (
        cli("simulate", folder / "fit.json", "--no-report", "--step", 1, "--out", tmp_path)[0] == 0
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "trajectory.csv").e2,
        oracles.solve(values, np.arange(13.0))[2],
        atol=1e-7,
    )
    assert "days 0.00, 0.25" in cli("plan", folder / "fit.json", "--for", "e2_0", "--samples", 2)[1]
    # Another fit in the same folder must not leave the old one's pictures beside it.
    assert cli("fit", "--fix", "xi=16", "--no-report", "--out", tmp_path)[0] == 0
    assert [file.name for file in folder.iterdir()] == ["fit.json"] and fj.load_fit(
        folder / "fit.json"
    ).model.xi == 16


def test_names_stay_text_everywhere(cli, tmp_path):
    names = [
        "../../up",
        "=1+1",
        "<script>$\\frac$[bold]\x1b[31m",
        "a1",
        "A1",
        "summary.csv",
        "0042",
    ]
    rows = oracles.observed(oracles.truth(), noise=(0.2, 0), limit=1).measurements
    rows = [row._replace(follicle=row.follicle.replace("F1", "_<b>$\\x$")) for row in rows]
    out = tmp_path / "deep/out"
    status, output, _ = cli(
        "fit", herd_file(tmp_path, [fj.Cow(name, rows) for name in names]), "--out", out
    )
    folders = [path.parent for path in tmp_path.rglob("fit.json")]
    assert status == 0 and "[bold]" in output and "\x1b" not in output
    assert {folder.parent for folder in folders} == {out} and len(
        {folder.name.casefold() for folder in folders}
    ) == 7
    pages = "".join((folder / "report.html").read_text(encoding="utf-8") for folder in folders)
    assert "<script>" not in pages and "<b>" not in pages and "&lt;script&gt;" in pages
    with (out / "summary.csv").open(encoding="utf-8") as file:
        assert {"'=1+1", "0042"} <= {row["cow"] for row in csv.DictReader(file)}


def test_a_cow_that_cannot_be_fitted_does_not_stop_the_herd(cli, tmp_path):
    cows = [
        fj.Cow("a short one", [(0, "F", 5.0), (1, "F", 6.0)]),
        oracles.observed(oracles.truth(), name="good"),
    ]
    assert cli("fit", herd_file(tmp_path, cows), "--no-report", "--out", tmp_path)[0] == 1
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.status.tolist() == ["failed", "ok"] and "fewer points" in summary.error[0]


def test_finished_cows_survive_a_kill(spawn, tmp_path):
    cows = [
        oracles.observed(oracles.truth(), noise=(0.2, 0), seed=k, name=str(k)) for k in range(16)
    ]
    command = "fit", herd_file(tmp_path, cows), "--no-report", "--out", tmp_path
    process = spawn(*command)
    while not list(tmp_path.glob("*/fit.json")) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.communicate()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/fit.json")}
    assert 0 < len(before) < 16 and "Fitted 16 of 16" in spawn(*command).communicate()[0]
    assert (
        before == {path: path.stat().st_mtime_ns for path in before}
        and len(pd.read_csv(tmp_path / "summary.csv")) == 16
    )


def test_the_cache_saves_time_and_cannot_do_harm(spawn, tmp_path):
    cow, cache = (
        herd_file(tmp_path, [oracles.observed(oracles.truth(), noise=(0.2, 0), name="c")]),
        tmp_path / "cache",
    )

    def fit(name, cache):
        process = spawn(
            "fit",
            cow,
            "--no-report",
            "--out",
            tmp_path / name,
            flags=["-X", "importtime"],
            FOLLIJAX_CACHE=str(cache),
        )
        imports = process.communicate()[1]
        compiled = " diffrax\n" in imports
        assert " scipy.stats\n" not in imports
        return compiled, fj.load_fit(tmp_path / name / "c/fit.json").parameters

    compiled, expected = fit("empty", cache)
    assert compiled and fit("filled", cache) == (False, expected)
    for program in cache.glob("programs/*"):
        program.write_bytes(program.read_bytes()[:-100])
    assert fit("damaged", cache) == fit("unusable", cow / "under-a-file") == (True, expected)


@pytest.mark.parametrize(
    "command",
    [
        "fit --intervals bootstrap --resamples 32",
        "simulate sisyphe-pair --cells 20 --no-report",
        "simulate bovcycle --days 2 --no-report",
        "sensitivities cow419-wave1 --days 1 --no-report",
    ],
)
@pytest.mark.slow
def test_stored_programs_give_what_fresh_ones_do(spawn, tmp_path, command):
    def files(name):
        process = spawn(*command.split(), "--out", tmp_path / name)
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
        return {
            path.name: path.read_bytes()
            for path in (tmp_path / name).rglob("*.*")
            if path.suffix != ".npz"
        }

    assert files("compiled") == files("loaded") != {}


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["check", WIDE]])
def test_help_and_check_do_not_import_jax(spawn, arguments):
    output, imports = spawn(*arguments, flags=["-X", "importtime"]).communicate()
    assert output and " follijax.cli\n" in imports and " jax\n" not in imports


def test_check_prints_the_table_and_its_assumptions(cli):
    status, output, errors = cli("check", WIDE)
    assert status == 0 and output.startswith(
        "cow,day,follicle,diameter_mm,e2_pg_ml,below_limit\nA1,1,F1,6.2,,false\n"
    )
    assert "ignored: 'Notes'" in errors


def test_simulate_writes_densities_and_reports_the_exit(cli, tmp_path, reference):
    options = "--set", "beta=0.012", "--days", 14, "--step", 1, "--out", tmp_path
    status, _, errors = cli(
        "simulate", "cow419-wave1-density", "--method", "exact", "--cells", 50, *options
    )
    assert status == 0 and "day 12.364" in errors and (tmp_path / "density.png").exists()
    with np.load(tmp_path / "density.npz") as stored:
        assert (
            stored["density"].shape == (15, 3, 50)
            and stored["edges"].shape == (51,)
            and stored["day"][10] == 10
        )
        np.testing.assert_allclose(
            stored["density"][10].mean(axis=1), reference("cow419-wave1-density").x[-3:], atol=1e-7
        )
    assert "mass of 0.000585" in cli("simulate", "cow419-wave1-density", "--no-report", *options)[2]


def test_sweep_counts_bad_members_and_draws(cli, tmp_path):
    (tmp_path / "members.csv").write_text("s0_1\n0.3\n1\n5\n")
    status, output, _ = cli(
        "sweep", "cow419-wave1", "--table", tmp_path / "members.csv", "--out", tmp_path
    )
    assert status == 0 and "1 are invalid" in output and (tmp_path / "sweep.png").exists()
    assert pd.read_parquet(tmp_path / "members").ok.tolist() == [True, True, False]


def test_sensitivities_come_as_a_table_and_a_plot(cli, tmp_path):
    assert cli("sensitivities", "cow419-wave1", "--days", 6, "--step", 6, "--out", tmp_path)[0] == 0
    table = pd.read_csv(tmp_path / "sensitivities.csv").query(
        "parameter == 'e2_0' and output == 'e2'"
    )
    assert (
        table.derivative.tolist() == pytest.approx([1, np.exp(-1.23 * 6)])
        and (tmp_path / "sensitivities.png").exists()
    )


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("fit missing.csv", 2, "Cannot read missing.csv"),
        ("fit cow419-wave3", 2, "Did you mean cow419-wave2"),
        ("fit --fix xi", 2, "NAME=VALUE"),
        ("fit --fix xi=big", 2, "not a number"),
        ("fit --starts many", 2, "--starts"),
        ("fit --from 5 --to 2", 2, "before it ends"),
        ("fit --jiont", 2, "--joint"),
        ("fit --fix gamma=1e12", 1, "All starts"),
        ("simulate cow419", 2, "Did you mean"),
        ("simulate cow419-wave1 --step 0", 2, "positive"),
        ("simulate cow419-wave1 --set s0_1=2 --method upwind", 2, "2/3"),
        ("simulate cow419-wave1 --cells 1000000000", 2, "memory"),
        ("simulate nothing.json", 2, "Cannot read"),
        ("sweep cow419-wave1", 2, "Nothing is varied"),
        ("sweep cow419-wave1 --vary nu=3:1", 2, "lower first"),
        ("sweep cow419-wave1 --vary nu=1:2 --processes 2", 2, "go together"),
        ("sweep bovcycle --vary nu=1:2", 2, "no parameters"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(cli, tmp_path, arguments, status, message):
    found, output, errors = cli(*arguments.split(), "--out", tmp_path / "out")
    assert (
        (found, output, errors.count("\n")) == (status, "", 1)
        and message in errors
        and not list(tmp_path.iterdir())
    )


OWN_MODEL = """
import follijax as fj

class Logistic(fj.FollicleModel):
    rate: fj.Parameter = fj.parameter()
    ceiling: fj.Parameter = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (self.rate * (1 - state.x / self.ceiling),)

model = Logistic(x0=[4.0], s0=[0.4], rate=0.3, ceiling=20.0)
"""


def test_a_users_model_reaches_the_commands(cli, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    cow = fj.Cow("A", [(day, "F", 15 / (1 + 2 * np.exp(-0.5 * day))) for day in range(10)])
    own = "--model", f"{tmp_path / 'mine.py'}:model", "--out", tmp_path
    assert cli("fit", herd_file(tmp_path, [cow]), *own)[0] == 0
    assert pd.read_csv(tmp_path / "summary.csv").loc[
        0, ["rate", "ceiling"]
    ].tolist() == pytest.approx([0.5, 15], 1e-5)
    assert cli("simulate", tmp_path / "A/fit.json", "--step", 1, *own)[0] == 0
    assert pd.read_csv(tmp_path / "trajectory.csv").x_1[9] == pytest.approx(
        cow.measurements[9].value, 1e-5
    )
    assert (
        cli("sweep", "--vary", "rate=0.1:1", "--samples", 16, *own)[0] == 0
        and fj.read_sweep(tmp_path).ok.all()
    )
    status, _, errors = cli(
        "simulate", "--model", f"{tmp_path / 'mine.py'}:Logistic", "--out", tmp_path
    )
    assert status == 2 and "is a class" in errors
