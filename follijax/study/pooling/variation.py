"""The variance parameters of a herd: the random effects, their correlations, and the noise.

Parameters vary between animals, between the records of one animal, and between follicles. Those
that an animal has once may be correlated, as κ is with ξ. The others are independent.

Two weak priors keep the estimates off their boundaries, where a small herd often puts them. Each
standard deviation has a gamma prior (Chung et al. 2013), and the correlations have the prior of
Lewandowski, Kurowicka and Joe (2009) with η = 2. Both count for less than one animal.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from follijax.models.base import Slot

Square = Float[np.ndarray, "effect effect"]
"""A matrix over all slots of all records of one animal."""
Variances = Float[np.ndarray, " variance"]
"""The logarithms of all standard deviations, followed by the entries that give the correlations."""
NoiseSizes = Float[np.ndarray, "series 2"]
SMALLEST_SPREAD = 1e-5
LARGEST_SPREAD = 5.0
GAMMA_SHAPE = 1.25
_NOISE_PARTS = {"proportional": (False, True), "combined": (True, True)}
"""Whether a kind of noise has an additive part, and a proportional one."""
# These bounds only keep the optimiser from overflowing.
_LOG_NOISE_RANGE = 50
_LARGEST_ENTRY = 100.0


class Variation:
    """Maps a vector of `Variances` to the covariance of the random effects and to the noise.

    Attributes:
        fields: the fields that vary. The vector begins with the log standard deviation of each.
        correlated: the first of those fields, which may be correlated.
        spreads: how many standard deviations the random effects have. Those of the noise follow.
        noise: where the noise lies in the vector.
    """

    def __init__(
        self,
        slots: Sequence[Slot],
        varying: Sequence[str],
        records: int,
        correlated: bool,
        kinds: Sequence[str],
    ) -> None:
        self._slots = len(slots)
        self._records = records
        once = []
        by_follicle = []
        for index, slot in enumerate(slots):
            if slot.field in varying and slot.follicle is None:
                once.append(index)
            elif slot.field in varying and slot.field not in by_follicle:
                by_follicle.append(slot.field)
        self._of_animal = np.array(once, int)
        belongs = [[slot.field == field for slot in slots] for field in by_follicle]
        self._of_follicle = np.array(belongs, float).reshape(-1, len(slots))
        # An animal's parameters also vary between her records, if any animal has several.
        self._of_record = self._of_animal if records > 1 else self._of_animal[:0]

        fields_of_animal = [slots[index].field for index in once]
        self.fields = fields_of_animal + by_follicle
        self.correlated = fields_of_animal if correlated else []
        self._below = np.tril_indices(len(self.correlated), -1)
        self._pairs = math.comb(len(self.correlated), 2)
        self._noise_parts = np.array([_NOISE_PARTS.get(kind, (True, False)) for kind in kinds])
        self.spreads = len(self.fields) + len(self._of_record)
        self.noise = slice(self.spreads, self.spreads + int(self._noise_parts.sum()))

    def start(self, spread: float, noise: NoiseSizes) -> Variances:
        spreads = np.full(self.spreads, np.log(spread))
        return np.concatenate([spreads, np.log(noise[self._noise_parts]), np.zeros(self._pairs)])

    def bounds(self, smallest_noise: NoiseSizes) -> Float[np.ndarray, "variance 2"]:
        spreads = [(np.log(SMALLEST_SPREAD), np.log(LARGEST_SPREAD))] * self.spreads
        least_noise = np.log(smallest_noise[self._noise_parts])
        noise = [(least, least + _LOG_NOISE_RANGE) for least in least_noise]
        correlations = [(-_LARGEST_ENTRY, _LARGEST_ENTRY)] * self._pairs
        return np.array(spreads + noise + correlations)

    def noise_sizes(self, variances: Variances) -> NoiseSizes:
        sizes = np.zeros(self._noise_parts.shape)
        sizes[self._noise_parts] = np.exp(variances[self.noise])
        return sizes

    def correlations(self, variances: Variances) -> Float[np.ndarray, "field field"]:
        directions, _ = self._directions(variances)
        return directions @ directions.T

    def covariance(self, variances: Variances) -> Square:
        animal, follicle, record = self._spreads_by_level(variances)
        # What an animal's records share, and what each has of its own.
        between = np.zeros((self._slots, self._slots))
        of_animal = np.ix_(self._of_animal, self._of_animal)
        between[of_animal] = np.outer(animal, animal) * self.correlations(variances)
        within = follicle**2 @ self._of_follicle
        within[self._of_record] = record**2
        shared = np.tile(between, (self._records, self._records))
        return shared + np.diag(np.tile(within, self._records))

    def gradient(
        self, variances: Variances, by_covariance: Square, by_log_noise: NoiseSizes
    ) -> Variances:
        """Return a gradient by the variances, from those by the covariance and the log noise."""
        animal, follicle, record = self._spreads_by_level(variances)
        directions, lengths = self._directions(variances)
        blocks = by_covariance.reshape(self._records, self._slots, self._records, self._slots)
        between = blocks.sum(axis=(0, 2))[np.ix_(self._of_animal, self._of_animal)]
        within = np.einsum("rsrs->s", blocks)

        by_directions = 2 * (np.outer(animal, animal) * between) @ directions
        by_animal = np.sum(by_directions * directions, axis=1)
        # Normalising a row takes away the part of a change that lies along it.
        by_triangle = (by_directions - by_animal[:, None] * directions) / lengths
        by_follicle = 2 * follicle**2 * (self._of_follicle @ within)
        by_record = 2 * record**2 * within[self._of_record]
        by_noise = by_log_noise[self._noise_parts]
        return np.concatenate(
            [by_animal, by_follicle, by_record, by_noise, by_triangle[self._below]]
        )

    def log_prior(
        self, variances: Variances, without: int | None = None
    ) -> tuple[float, Variances]:
        """Return the weak priors' log density and its gradient.

        The entry `without` has no prior.
        """
        logarithms = variances[: self.noise.stop]
        weights = (GAMMA_SHAPE - 1) * (np.arange(len(logarithms)) != without)
        # The noise has a unit, so its prior has no scale, and only keeps it from 0.
        spreads = np.zeros(len(logarithms))
        spreads[: self.spreads] = np.exp(logarithms[: self.spreads])
        of_spreads = weights @ (logarithms - spreads)
        by_spreads = weights * (1 - spreads)

        # LKJ(2) is the determinant of the correlations.
        directions, lengths = self._directions(variances)
        of_correlations = -2 * np.log(lengths).sum()
        by_correlations = (-2 * directions / lengths)[self._below]
        return of_spreads + of_correlations, np.concatenate([by_spreads, by_correlations])

    def _spreads_by_level(self, variances: Variances) -> list[np.ndarray]:
        """Return the standard deviations between animals, follicles and records."""
        spreads = np.exp(variances[: self.spreads])
        return np.split(spreads, [len(self._of_animal), len(self.fields)])

    def _directions(self, variances: Variances) -> tuple[np.ndarray, np.ndarray]:
        """Return the correlations' Cholesky factor: a unit triangle with its rows normalised."""
        triangle = np.eye(len(self._of_animal))
        triangle[self._below] = variances[self.noise.stop :]
        lengths = np.linalg.norm(triangle, axis=1, keepdims=True)
        return triangle / lengths, lengths
