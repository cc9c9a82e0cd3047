"""The variance parameters of a herd: the random effects, their correlations, and the noise.

Parameters vary between animals, between the records of one animal, and between follicles. Those that
an animal has once may be correlated, as κ is with ξ. The others are independent.

Two weak priors keep the estimates off their boundaries, where a small herd often puts them. Each
standard deviation has a gamma prior (Chung et al. 2013), and the correlations have the prior of
Lewandowski, Kurowicka and Joe (2009) with η = 2. Both count for less than one animal.
"""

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
        once = [
            k for k, slot in enumerate(slots) if slot.follicle is None and slot.field in varying
        ]
        fields_of_follicles = [slot.field for slot in slots if slot.follicle is not None]
        by_follicle = [field for field in dict.fromkeys(fields_of_follicles) if field in varying]
        self._of_animal = np.array(once, int)
        count = len(once)
        belongs = [[slot.field == field for slot in slots] for field in by_follicle]
        self._of_follicle = np.array(belongs, float).reshape(-1, len(slots))
        self.fields = [slots[k].field for k in once] + by_follicle
        self.correlated = self.fields[:count] if correlated else []
        self._below = np.tril_indices(len(self.correlated), -1)
        self._noise_parts = np.array([_NOISE_PARTS.get(kind, (True, False)) for kind in kinds])
        self._cuts = np.cumsum([count, len(by_follicle), count * (records > 1)])
        self.spreads = int(self._cuts[-1])
        self.noise = slice(self.spreads, self.spreads + int(self._noise_parts.sum()))

    def start(self, spread: float, noise: NoiseSizes) -> Variances:
        spreads = np.full(self.spreads, np.log(spread))
        correlations = np.zeros(len(self._below[0]))
        return np.concatenate([spreads, np.log(noise[self._noise_parts]), correlations])

    def bounds(self, smallest_noise: NoiseSizes) -> Float[np.ndarray, "variance 2"]:
        spreads = [(np.log(SMALLEST_SPREAD), np.log(LARGEST_SPREAD))] * self.spreads
        noise = [(least, least + 50) for least in np.log(smallest_noise[self._noise_parts])]
        return np.array(spreads + noise + [(-100.0, 100.0)] * len(self._below[0]))

    def noise_sizes(self, variances: Variances) -> NoiseSizes:
        sizes = np.zeros(self._noise_parts.shape)
        sizes[self._noise_parts] = np.exp(variances[self.noise])
        return sizes

    def correlations(self, variances: Variances) -> Float[np.ndarray, "field field"]:
        directions, _ = self._directions(variances)
        return directions @ directions.T

    def covariance(self, variances: Variances) -> Square:
        animal, follicle, record = np.split(np.exp(variances[: self.spreads]), self._cuts[:-1])
        between = np.zeros((self._slots, self._slots))
        within = follicle**2 @ self._of_follicle
        between[np.ix_(self._of_animal, self._of_animal)] = np.outer(
            animal, animal
        ) * self.correlations(variances)
        within[self._of_animal[: len(record)]] = record**2
        return np.tile(between, (self._records,) * 2) + np.diag(np.tile(within, self._records))

    def gradient(
        self, variances: Variances, by_covariance: Square, by_log_noise: NoiseSizes
    ) -> Variances:
        """Return a function's gradient by the variances, from those by the covariance and by the log noise."""
        animal, follicle, record = np.split(np.exp(variances[: self.spreads]), self._cuts[:-1])
        directions, lengths = self._directions(variances)
        blocks = by_covariance.reshape(self._records, self._slots, self._records, self._slots)
        between = blocks.sum(axis=(0, 2))[np.ix_(self._of_animal, self._of_animal)]
        within = np.einsum("rsrs->s", blocks)
        by_directions = 2 * (np.outer(animal, animal) * between) @ directions
        by_animal = np.sum(by_directions * directions, axis=1)
        by_triangle = (by_directions - by_animal[:, None] * directions) / lengths
        by_follicle = 2 * follicle**2 * (self._of_follicle @ within)
        by_record = 2 * record**2 * within[self._of_animal[: len(record)]]
        return np.r_[
            by_animal,
            by_follicle,
            by_record,
            by_log_noise[self._noise_parts],
            by_triangle[self._below],
        ]

    def log_prior(
        self, variances: Variances, without: int | None = None
    ) -> tuple[float, Variances]:
        """Return the weak priors' log density and its gradient. The entry `without` has no prior."""
        logarithms = variances[: self.noise.stop]
        weights = (GAMMA_SHAPE - 1) * (np.arange(len(logarithms)) != without)
        spreads = np.r_[
            np.exp(logarithms[: self.spreads]), np.zeros(len(logarithms) - self.spreads)
        ]
        directions, lengths = self._directions(variances)
        value = weights @ (logarithms - spreads) - 2 * np.log(lengths).sum()
        return value, np.r_[weights * (1 - spreads), (-2 * directions / lengths)[self._below]]

    def _directions(self, variances: Variances) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor of the correlations: a unit triangular matrix with its rows normalised."""
        triangle = np.eye(len(self._of_animal))
        triangle[self._below] = variances[self.noise.stop :]
        lengths = np.linalg.norm(triangle, axis=1, keepdims=True)
        return triangle / lengths, lengths
