"""Named data sets: simulated ones in the package, and one real cow that is downloaded."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from follijax.errors import InputError, require
from follijax.files import cache_folder

SIMULATED = "simulated-cow"
_RETRIES = 2
COW419_URL = (
    "https://raw.githubusercontent.com/19ec94/hordyn/75cd803fa345775af8cb72edcdfc3df794577c5a/"
)
COW419_SHA256 = {
    "Cow419-2ndWave-BlueCurve.csv": (
        "25384c16170e28246dc9bb81725d2de7f0a85659b694ef928531e40d08789279"
    ),
    "Cow419-2ndWave-GreenCurve.csv": (
        "18f6ce0833c8f3c505049b28cb1ce27e1e0e154a04b65ccb54e04e4972c3179e"
    ),
    "Cow419-2ndWave-OrangeCurve.csv": (
        "d7a0c407f768bdb23d8b974539403033a0ce1de81e53145fe6a726887783b545"
    ),
    "Cow419-2ndWave-RedCurve.csv": (
        "3ec8783f91347c1c4a65a4dcbfb32bead3d0f4a663cf3322dd732a610a91179d"
    ),
}


class Dataset(NamedTuple):
    files: Callable[[], list[Path]]
    credit: str
    one_cow: bool = True


def fetch(url: str, checksums: Mapping[str, str]) -> list[Path]:
    """Verified files from the folder in FOLLIJAX_DATA, or else from the cache or from `url`."""
    advice = f"Get {', '.join(checksums)} from {url} and set FOLLIJAX_DATA to their folder."
    if folder := os.environ.get("FOLLIJAX_DATA"):
        paths = [Path(folder) / name for name in checksums]
        for path in paths:
            require(
                path.is_file(), f"FOLLIJAX_DATA is {folder!r}, which lacks {path.name}. {advice}"
            )
            matches = hashlib.sha256(path.read_bytes()).hexdigest() == checksums[path.name]
            require(matches, f"{path} has the wrong checksum. {advice}")
        return paths
    import pooch  # Only a download needs it, and it is slow to import.

    folder_in_cache = cache_folder() / "data"
    registry = pooch.create(
        folder_in_cache, url, registry=dict(checksums), retry_if_failed=_RETRIES
    )
    try:
        return [Path(registry.fetch(name)) for name in checksums]
    except (OSError, ValueError) as error:
        raise InputError(f"The download failed ({_cause_of(error)}). {advice}") from error


def _cause_of(error: Exception) -> str:
    response = getattr(error, "response", None)
    if response is not None:
        return f"HTTP status {response.status_code}"
    return "a checksum did not match" if type(error) is ValueError else type(error).__name__


DATASETS = {
    SIMULATED: Dataset(
        lambda: [Path(__file__).with_name(f"{SIMULATED}.csv")],
        "Simulated, not measured: the preset cow419-wave1 with seeded noise.",
    ),
    "simulated-wave": Dataset(
        lambda: [Path(__file__).with_name("simulated-wave.csv")],
        "Simulated, not measured: "
        "one wave of the paper's model, scanned twice a day, with seeded noise.",
    ),
    "simulated-study": Dataset(
        lambda: [Path(__file__).with_name("simulated-study.csv")],
        "Simulated, not measured: "
        "16 heifers' cycles, in which the treated heifers' follicles grow a fifth slower.",
        one_cow=False,
    ),
    "cow419-wave2": Dataset(
        lambda: fetch(COW419_URL, COW419_SHA256),
        "Measured by Cummins et al. (2012), J. Dairy Sci. "
        "95:3698; files from github.com/19ec94/hordyn.",
    ),
}
