"""The diameters at which a follicle emerges and becomes dominant, by species."""

from typing import NamedTuple

from follijax.conventions import SPECIES
from follijax.data.cow import Cow

_CATTLE_MM = 15.0
_LARGEST_IN_CATTLE_MM = 24.0


class Diameters(NamedTuple):
    """In mm. `basis` says where they come from, for the reader of a report."""

    emergence: float
    dominant: float
    basis: str


def diameters_of(cow: Cow) -> Diameters:
    """Return those of the cow's species. Without one they are cattle's, widened if her sizes rule cattle out."""
    (emergence, dominant) = SPECIES[cow.species or "cattle"]
    basis = f"the usual values for {cow.species}"
    if cow.species is None:
        sizes = [
            (row.follicle, row.value or 0)
            for row in cow.measurements
            if row.follicle and row.is_measured
        ]
        largest, second, *_ = [*sorted(dict(sorted(sizes)).values(), reverse=True), 0.0, 0.0]
        # A cow's cyst is large too, but her other follicles are not.
        smallest = min((size for _, size in sizes), default=0)
        is_larger = largest > _LARGEST_IN_CATTLE_MM and (second > 17 or smallest >= 6)
        factor = widening(largest) if is_larger else 1.0
        emergence = emergence * factor
        dominant = dominant * factor
        if is_larger:
            basis = "cattle's values, widened for larger follicles"
        else:
            basis = "cattle's values, as no species was named"
    if cow.dominant_mm is not None:
        return Diameters(
            min(emergence, 0.6 * cow.dominant_mm),
            cow.dominant_mm,
            "the dominant diameter that you gave",
        )
    return Diameters(emergence, dominant, basis)


def widening(largest: float) -> float:
    """Return the factor on bounds that are meant for cattle, for a record with this largest diameter."""
    return largest / _CATTLE_MM if largest > _LARGEST_IN_CATTLE_MM else 1.0
