"""An earlier run's results never pass for this one's, and nothing is lost."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import follijax as fj
from follijax.cli.folders import ResultsFolder

MODEL = """
import follijax as fj
class Exponential(fj.FollicleModel):
    rate: float = fj.parameter(0, {upper})
    def maturation(self, t, state): return (0.0,)
    def growth(self, t, state): return ({factor} * self.rate,)
model = Exponential(x0=[4.0], s0=0.4, rate=0.04)
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans = fj.read("simulated-cow").table().dropna(subset="follicle")
    pd.concat(scans.assign(cow=name, group=name) for name in "AB").to_csv("a.csv", index=False)
    return "fit", "a.csv", "--no-report", "--out", "out"


def test_any_change_to_a_models_file_is_fitted_again(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "day,F1\n" + "".join(f"{d},{4 * np.exp(0.15 * d):.2f}\n" for d in range(9))
    )
    for upper, factor, rate in [(0.05, 1, 0.05), (1.25, 1, 0.15), (1.25, 2, 0.075)]:
        (tmp_path / "m.py").write_text(MODEL.format(upper=upper, factor=factor))
        cli(
            "fit",
            tmp_path / "a.csv",
            "--model",
            f"{tmp_path / 'm.py'}:model",
            "--no-report",
            "--out",
            tmp_path / "out",
        )
        assert pd.read_csv(tmp_path / "out/summary.csv").rate[0] == pytest.approx(rate, rel=0.02)


def test_a_mistyped_flag_moves_fits_aside_and_the_right_one_brings_them_back(
    cli, study, tmp_path, monkeypatch
):
    assert cli(*study)[0] == 0
    fitted = (tmp_path / "out/A/fit.json").read_bytes()
    assert cli(*study, "--to", 2)[0] != 0
    assert set(pd.read_csv("out/summary.csv").status) == {"failed"} and not list(
        tmp_path.glob("out/[AB]/fit.json")
    )
    monkeypatch.delattr("follijax.cli.herd_run.fit_problem")
    assert cli(*study)[0] == 0 and (tmp_path / "out/A/fit.json").read_bytes() == fitted


def test_somebody_elses_file_is_left_alone(cli, study, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/groups.csv").write_text("my own table")
    status, _, errors = cli(*study)
    assert (
        status == 2
        and "groups.csv" in errors
        and (tmp_path / "out/groups.csv").read_text() == "my own table"
    )


def test_describing_after_a_fit_leaves_no_summary_of_that_fit(cli, study, tmp_path):
    assert cli(*study)[0] == cli("describe", *study[1:])[0] == 0
    assert not (tmp_path / "out/summary.csv").exists() and list(
        tmp_path.glob("out/_earlier/*/summary.csv")
    )


def test_another_models_density_does_not_stay_beside_a_trajectory(cli, tmp_path):
    for words in ("sisyphe-pair --cells 20 --days 1", "cow419-wave1"):
        assert cli("simulate", *words.split(), "--no-report", "--out", tmp_path)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "follijax-manifest.json",
        "trajectory.csv",
    ]


def test_a_table_that_was_edited_is_kept(cli, study, tmp_path):
    assert cli("describe", *study[1:])[0] == 0
    (tmp_path / "out/table.xlsx").write_text("formatted for the paper")
    assert "moved" in cli("describe", *study[1:])[2]
    assert [path.read_text() for path in tmp_path.glob("out/_earlier/*/*")] == [
        "formatted for the paper"
    ]
    (tmp_path / "out/index.html").write_text("my own page")  # No run has written one.
    assert cli("describe", *study[1:])[0] == 2


def test_the_folder_of_a_release_without_manifests_is_recognised(cli, study, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/groups.csv").write_text("scope,measure,source,group,n,mean,sem\n")
    (tmp_path / "out/summary.csv").write_text("cow,wave,status,folder\n")
    assert cli("describe", *study[1:])[0] == 0
    assert len(pd.read_csv("out/groups.csv")) and list(tmp_path.glob("out/_earlier/*/summary.csv"))


def test_a_manifest_of_format_1_tells_our_files_from_edited_and_foreign_ones(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/manifest-format-1", tmp_path / "out")
    folder = ResultsFolder(tmp_path / "out")
    folder.clear(["cows.csv", "groups.csv", "animals.csv"])
    assert not (folder.path / "cows.csv").exists() and (folder.path / "animals.csv").exists()
    assert [path.name for path in folder.path.glob("_earlier/*/*")] == ["groups.csv"]


def test_a_fit_with_a_prior_is_not_made_again(cli, study, tmp_path):
    command = [*study, "--prior", "xi=lognormal:16:0.2"]
    for _ in range(2):
        assert cli(*command)[0] == 0
    assert (tmp_path / "out/A/fit.json").exists()
    assert not (tmp_path / "out/_earlier").exists()
