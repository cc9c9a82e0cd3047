"""How parameters vary: between animals, between the records of one animal, and between follicles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.models.base import Slot

Square = Float[np.ndarray, "effect effect"]
"""Over all slots of all records of one animal."""
Spreads = Float[np.ndarray, " spread"]
SMALLEST_SPREAD = 1e-4
LARGEST_SPREAD = 5.0


class _Parts(NamedTuple):
    animal: Spreads
    follicle: Spreads
    record: Spreads
    lean: Spreads
    """The entries below the diagonal of a unit triangular matrix, whose rows, scaled to length 1, give correlations."""


class Variation:
    """Parameters that a cow has once may be correlated, as κ is with ξ. A follicle's own are independent.

    The vector of spreads begins with one standard deviation for each of `fields`.
    """

    def __init__(self, slots: Sequence[Slot], varying: Sequence[str], records: int) -> None:
        self._slots, self._records = len(slots), records
        self._of_animal = np.array(
            [k for k, slot in enumerate(slots) if slot.follicle is None and slot.field in varying], int
        )
        by_follicle = list(
            dict.fromkeys(slot.field for slot in slots if slot.follicle is not None and slot.field in varying)
        )
        self._of_follicle = np.array([[slot.field == field for slot in slots] for field in by_follicle], float).reshape(
            -1, len(slots)
        )
        self.fields = [slots[k].field for k in self._of_animal] + by_follicle
        count = len(self._of_animal)
        self._below = np.tril_indices(count, -1)
        self._cuts = np.cumsum([count, len(by_follicle), count * (records > 1)])
        self.deviations = int(self._cuts[-1])
        self.bounds = [(SMALLEST_SPREAD, LARGEST_SPREAD)] * self.deviations + [(-100.0, 100.0)] * len(self._below[0])

    def start(self, deviation: float) -> Spreads:
        return np.r_[np.full(self.deviations, deviation), np.zeros(len(self._below[0]))]

    def covariance(self, spreads: Spreads) -> Square:
        parts = _Parts(*np.split(spreads, self._cuts))
        root = parts.animal[:, None] * self._directions(parts)[0]
        between, within = np.zeros((self._slots, self._slots)), parts.follicle**2 @ self._of_follicle
        between[np.ix_(self._of_animal, self._of_animal)] = root @ root.T
        within[self._of_animal[: len(parts.record)]] = parts.record**2
        return np.tile(between, (self._records,) * 2) + np.diag(np.tile(within, self._records))

    def with_prior(self, spreads: Spreads, value: float, by_covariance: Square) -> tuple[float, Spreads]:
        """A log-likelihood and its slopes by the spreads, from those by the covariance.

        The logarithm of the correlations' determinant is added. That weak prior keeps them from ±1 in a small herd.
        """
        parts = _Parts(*np.split(spreads, self._cuts))
        directions, lengths = self._directions(parts)
        blocks = by_covariance.reshape(self._records, self._slots, self._records, self._slots)
        between, within = (
            blocks.sum(axis=(0, 2))[np.ix_(self._of_animal, self._of_animal)],
            np.einsum("rsrs->s", blocks),
        )
        by_root = 2 * between @ (parts.animal[:, None] * directions)
        along = np.sum(by_root * directions, axis=1)
        by_lean = (parts.animal[:, None] * (by_root - along[:, None] * directions) - 2 * directions) / lengths
        by_follicle = 2 * parts.follicle * (self._of_follicle @ within)
        by_record = 2 * parts.record * within[self._of_animal[: len(parts.record)]]
        return value - 2 * np.log(lengths).sum(), np.concatenate([along, by_follicle, by_record, by_lean[self._below]])

    def _directions(self, parts: _Parts) -> tuple[np.ndarray, np.ndarray]:
        triangle = np.eye(len(self._of_animal))
        triangle[self._below] = parts.lean
        lengths = np.linalg.norm(triangle, axis=1, keepdims=True)
        return triangle / lengths, lengths
