import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

import follijax as fj
from follijax.cli import run
from follijax.data.datasets import COW419_SHA256
from follijax.runtime.memory_maps import memory_maps_run_short

# The tests keep their compiled programs out of the user's own cache.
os.environ.setdefault(
    "FOLLIJAX_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "follijax")
)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Traces leave many long-lived objects, which the collector would otherwise keep going through.
gc.set_threshold(100_000, 20, 50)


@pytest.fixture(scope="module", autouse=True)
def _room_for_more_programs():
    """The tests compile many programs under transformations of their own, which JAX keeps."""
    if memory_maps_run_short():
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


def data_folder(*names):
    folder = os.environ.get("FOLLIJAX_DATA")
    if not folder or not all((Path(folder) / name).is_file() for name in names):
        reason = f"FOLLIJAX_DATA does not name a folder with {names[0]}; see data/README.md"
        pytest.fail(reason) if os.environ.get("FOLLIJAX_REQUIRE_DATA") else pytest.skip(reason)
    return Path(folder)


@pytest.fixture(scope="session")
def outside():
    """Give the path of one of other people's data sets, which the repository does not hold."""
    return lambda name: data_folder(f"outside/{name}") / "outside" / name


@pytest.fixture(scope="session")
def cow419():
    data_folder(*COW419_SHA256)
    return fj.read("cow419-wave2")["cow419-wave2"]


@pytest.fixture(scope="session")
def simulated_cow():
    return fj.read("simulated-cow")["simulated-cow"]


@pytest.fixture(scope="session")
def simulated_fit(simulated_cow):
    return fj.fit(simulated_cow)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and give its status, output and errors."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def spawn(tmp_path_factory):
    """Start the real command line, with a cache that the session shares."""
    cache = tmp_path_factory.mktemp("cache")

    def start(*arguments, flags=(), **environment):
        return subprocess.Popen(
            [sys.executable, *flags, "-m", "follijax", *map(str, arguments)],
            env=os.environ | {"FOLLIJAX_CACHE": str(cache)} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start
