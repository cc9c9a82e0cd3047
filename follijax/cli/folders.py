"""Keeping a folder of results honest: an earlier run's files must not pass for this one's.

The folder's manifest lists each file that follijax wrote there, with its digest. Tables and
pictures are cheap, and are removed. Fits can take hours, and are moved aside, as is a file that was
edited. Any other file is never touched.
"""

import contextlib
import hashlib
import json
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from follijax.cli import earlier_releases
from follijax.errors import require
from follijax.files import read_document, write_text
from follijax.version import __version__

MANIFEST = "follijax-manifest.json"
FORMAT = 1
EARLIER = "_earlier"  # No cow's folder begins with an underscore and has no digest.

PAGE = "index.html"
STUDY_FILES = (
    "measures.csv",
    "animals.csv",
    "groups.csv",
    "comparisons.csv",
    "effects.csv",
    "by-day.csv",
    "by-day-tests.csv",
    "table.xlsx",
    "by-day.svg",
    "means-emergence.svg",
    "means-deviation.svg",
    PAGE,
)
POOL_FILES = (
    "population-cows.csv",
    "population.csv",
    "population-correlations.csv",
    "population.json",
)
OF_FITS = ("summary.csv", *POOL_FILES)
COW_FILES = ("fit.png", "fit.svg", "profiles.png", "report.html", "fit.json")
SIMULATION_FILES = ("trajectory.png", "density.png", "density.npz", "trajectory.csv")
TRIAL_FILES = ("scans.csv", "ovulations.csv", "cows.csv", "protocols.csv", "trial.txt", PAGE)

_BEING_WRITTEN = ""  # In place of a digest. A run that was killed leaves it there.


class ResultsFolder:
    """The folder of one command. Files are named by their paths within it.

    Attributes:
        notes: sentences that say where earlier results have gone.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: dict[str, None] = {}
        self._started = time.strftime("%Y-%m-%d-%H%M%S")
        self._digests: dict[str, str] = {}
        if (path / MANIFEST).is_file():
            with read_document(path / MANIFEST, FORMAT, "manifest") as document:
                self._digests = dict(document["files"])

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse, before any work is done, to write over somebody else's file."""
        for name in names:
            path = self.path / name
            require(
                not path.is_file() or self._is_ours(name),
                f"{path} is in the way, and follijax did not write it. Move it, or choose another "
                "--out.",
            )

    def clear(self, names: Sequence[str]) -> None:
        """Remove our files of these names, and move those aside that have been edited."""
        self.set_aside([name for name in names if self._was_edited(name)])
        for name in [name for name in names if self._is_ours(name)]:
            (self.path / name).unlink()

    def set_aside(self, names: Iterable[str]) -> None:
        ours = [name for name in names if self._is_ours(name)]
        run = self.path / EARLIER / self._started
        while any((run / name).exists() for name in ours):
            run = run.with_name(run.name + "+")
        for name in ours:
            (run / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).replace(run / name)
            self.notes[f"Earlier results that this run does not repeat were moved to {run}."] = None

    def set_aside_other_page(self, *, for_trial: bool) -> None:
        """A study and a trial both write a page of that name. Neither repeats the other's."""
        is_ours = self._is_ours(PAGE)
        if is_ours and earlier_releases.is_page_of_a_trial(self.path / PAGE) != for_trial:
            self.set_aside([PAGE])

    @contextlib.contextmanager
    def writing(self, names: Sequence[str]) -> Iterator[None]:
        """List the files that the block writes under these names, also if it is interrupted."""
        own = [name for name in names if self._is_ours(name) or not (self.path / name).exists()]
        self._digests |= {name: _BEING_WRITTEN for name in own if not (self.path / name).exists()}
        is_new = not self.path.exists()
        self._save()
        try:
            yield
        finally:
            self._digests |= {name: _digest(self.path / name) for name in own}
            self._digests = {
                name: digest
                for name, digest in self._digests.items()
                if (self.path / name).is_file()
            }
            self._save()
            if is_new and self.path.is_dir() and not any(self.path.iterdir()):
                self.path.rmdir()

    def _is_ours(self, name: str) -> bool:
        path = self.path / name
        if name in self._digests:
            return path.is_file()
        return earlier_releases.was_written_by_one(path)

    def _was_edited(self, name: str) -> bool:
        listed = self._digests.get(name, _BEING_WRITTEN)
        return listed != _BEING_WRITTEN and listed != _digest(self.path / name)

    def _save(self) -> None:
        if not self._digests:
            (self.path / MANIFEST).unlink(missing_ok=True)
            return
        document = {"format": FORMAT, "follijax": __version__, "files": self._digests}
        write_text(self.path / MANIFEST, json.dumps(document, indent=1) + "\n")


def _digest(path: Path) -> str:
    if not path.is_file():
        return _BEING_WRITTEN
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
