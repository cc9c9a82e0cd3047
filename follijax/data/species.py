"""The diameters at which a follicle emerges and becomes dominant, by species."""

from typing import NamedTuple

from follijax.conventions import SPECIES
from follijax.data.cow import Cow
from follijax.data.scans import tracks

_CATTLE_MM = 15.0  # A usual dominant follicle at its largest.
_LARGEST_IN_CATTLE_MM = 24.0  # Beyond this, a cow's follicle is a cyst.
_SECOND_LARGEST_IN_CATTLE_MM = 17.0  # A cow seldom has two follicles that pass this.
_SMALLEST_IN_CATTLE_MM = 6.0  # A cow's record nearly always holds a smaller diameter.
_LATEST_EMERGENCE = 0.6  # Of a dominant diameter that the user gave, to leave room for growth.


class Diameters(NamedTuple):
    """In mm. `basis` says where they come from, for the reader of a report."""

    emergence: float
    dominant: float
    basis: str


def diameters_of(cow: Cow) -> Diameters:
    """Return those of the cow's species.

    Without one they are cattle's, widened if her sizes rule cattle out.
    """
    emergence, dominant = SPECIES[cow.species or "cattle"]
    if cow.species is not None:
        basis = f"the usual values for {cow.species}"
    else:
        factor = _widening_by_sizes(cow)
        emergence = emergence * factor
        dominant = dominant * factor
        if factor > 1:
            basis = "cattle's values, widened for larger follicles"
        else:
            basis = "cattle's values, as no species was named"

    if cow.dominant_mm is not None:
        emergence = min(emergence, _LATEST_EMERGENCE * cow.dominant_mm)
        return Diameters(emergence, cow.dominant_mm, "the dominant diameter that you gave")
    return Diameters(emergence, dominant, basis)


def _widening_by_sizes(cow: Cow) -> float:
    """Return the factor on cattle's diameters, which is 1 unless her sizes rule cattle out."""
    sizes = [track.sizes for track in tracks(cow).values() if track.sizes]
    peaks = sorted(map(max, sizes), reverse=True)
    largest, second, *_ = [*peaks, 0.0, 0.0]
    smallest = min(map(min, sizes), default=0)

    # A cow's cyst is large too, but her other follicles are not.
    are_others_large = second > _SECOND_LARGEST_IN_CATTLE_MM or smallest >= _SMALLEST_IN_CATTLE_MM
    return widening(largest) if are_others_large else 1.0


def widening(largest: float) -> float:
    """Return the factor on cattle's bounds, for a record with this largest diameter."""
    return largest / _CATTLE_MM if largest > _LARGEST_IN_CATTLE_MM else 1.0
