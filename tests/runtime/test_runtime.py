"""Stored programs and compiler options cost or save time, and change nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest

import follijax as fj
from follijax.files import write_text
from follijax.runtime import compiling, installation, store
from follijax.runtime.cores import cores
from follijax.runtime.early_imports import early_imports, import_while_compiling

SCRIPT = "import follijax as fj; print(fj.simulate(fj.preset('cow419-wave1'), 4.0).e2[0])"


@pytest.fixture
def estradiol(tmp_path):
    """Run Python on a copy of the package with a cache of its own, and return the last number that it prints."""
    shutil.copytree(
        Path(fj.__file__).parent,
        tmp_path / "follijax",
        ignore=shutil.ignore_patterns("__pycache__"),
    )

    def run(*arguments):
        environment = os.environ | {"FOLLIJAX_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", *arguments], cwd=tmp_path, env=environment, text=True
        )

    return run


@pytest.mark.parametrize(
    "before",
    [
        "import follijax.models.estradiol as e; e.CLEARANCE *= 2",
        "import pathlib, follijax.models.estradiol; p = "
        "pathlib.Path('follijax/models/estradiol.py');p.write_text(p.read_text().replace('1.23', "
        "'2.46'))",
    ],
    ids=["patched", "upgraded"],
)
def test_a_process_whose_code_differs_from_the_files_does_not_poison_the_next(estradiol, before):
    first, second = (float(estradiol("-c", script)) for script in (f"{before};{SCRIPT}", SCRIPT))
    slow, fast = (second, first) if "*=" in before else (first, second)
    assert fast < 0.9 * slow


def test_the_commands_shortcuts_are_not_followed_after_the_source_changed(estradiol, tmp_path):
    def last_level():
        estradiol("-m", "follijax", "simulate", "cow419-wave1", "--no-report")
        return pd.read_csv(tmp_path / "results/trajectory.csv").e2.max()

    before, constants = last_level(), tmp_path / "follijax/models/estradiol.py"
    constants.write_text(constants.read_text().replace("1.23", "2.46"))
    assert last_level() < 0.7 * before


@pytest.mark.parametrize("package", ["jax", "jaxlib", "diffrax", "equinox", "optax"])
def test_a_shortcut_belongs_to_its_versions(package, monkeypatch):
    before, version = installation.digest(), installation.metadata.version
    monkeypatch.setattr(
        installation.metadata, "version", lambda name: "99" if name == package else version(name)
    )
    assert installation.digest() != before


def test_a_cache_that_cannot_be_written_is_named_once(spawn, tmp_path):
    (tmp_path / "file").touch()
    process = spawn(
        "simulate",
        "cow419-wave1",
        "--out",
        tmp_path / "out",
        FOLLIJAX_CACHE=str(tmp_path / "file/cache"),
    )
    assert process.communicate()[1].count("cannot be stored") == 1 and process.returncode == 0


def test_a_users_code_is_never_stored_by_its_name(monkeypatch):
    def has_lasting_name(static):
        leaves, structure = jax.tree.flatten(static)
        return store.Call(
            fj.simulate, structure, tuple(leaves), jax.devices()[0], ()
        ).has_lasting_name

    assert not store.keeps_own_programs()
    assert has_lasting_name(fj.Sisyphe) and not has_lasting_name(oracles.Given)
    monkeypatch.setattr(fj.Sisyphe, "growth", lambda self, t, state: (0.0,))
    assert not has_lasting_name(fj.Sisyphe)


def test_a_script_finds_its_program_again_even_if_it_calls_a_library(estradiol, tmp_path):
    script = """
import jax, jax.numpy as jnp, follijax as fj
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
class Mixed(fj.OdeModel):
    def initial_values(self):
        return {"y": jnp.ones(2)}
    def rates(self, t, y):
        return {"y": -jnp.linalg.inv((2 + 0 * t) * jnp.eye(2)) @ y["y"]}
print(fj.simulate(Mixed(), 2.0).y[0, 0])
"""

    def stored():
        return {path.name for path in (tmp_path / "cache").rglob("*-cache")}

    assert float(estradiol("-c", script)) == pytest.approx(np.exp(-1))
    first = stored()
    assert float(estradiol("-c", script)) == pytest.approx(np.exp(-1))
    assert first and stored() == first


@pytest.mark.parametrize(
    ("files", "limit"),
    [
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000", "jobs/cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({}, 64),
    ],
)
def test_cores_are_counted_within_a_containers_limit(files, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": "0::/jobs/17\n"}).items():
        write_text(tmp_path / name, text)
    assert cores(tmp_path) == limit


def test_an_option_that_xla_does_not_know_is_dropped():
    assert compiling.compiled(lambda x: 2 * x, xla_cpu_no_such_option=True)(jnp.ones(())) == 2


def test_wanted_modules_are_whole_after_a_compilation_and_a_missing_one_stops_nothing(
    tmp_path, monkeypatch
):
    (tmp_path / "slow_module.py").write_text("import time\ntime.sleep(0.2)\nanswer = 42\n")
    monkeypatch.syspath_prepend(tmp_path)
    import_while_compiling("no_such_module")
    import_while_compiling("slow_module")
    assert "slow_module" not in sys.modules
    with early_imports():
        pass
    assert sys.modules.pop("slow_module").answer == 42


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_programs_of_ever_new_shapes_stay_within_the_limit_on_memory_maps(tmp_path):
    script = """
import pathlib, sys, numpy as np
from follijax.runtime import compiling, memory_maps

def in_use():
    return len(pathlib.Path("/proc/self/maps").read_text().splitlines())

double = compiling.compiled(lambda x: 2 * x + 1)
double(np.ones(1))
first = in_use()
memory_maps._LIMIT = pathlib.Path(sys.argv[1])
memory_maps._LIMIT.write_text(str(2 * (first + 30)))
for size in range(2, 50):
    assert double(np.ones(size)).tolist() == [3] * size
print(in_use() - first)
"""
    more_maps = subprocess.check_output([sys.executable, "-c", script, tmp_path / "limit"])
    assert int(more_maps) < 80  # Each program takes at least three.
