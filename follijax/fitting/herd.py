"""Fitting many cows at once."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar, Unpack

from follijax.data.cow import Cow
from follijax.errors import ComputationError, InputError
from follijax.fitting.fit import fit
from follijax.fitting.result import FitResult
from follijax.fitting.search.outcome import Optimiser
from follijax.fitting.settings import FitOptions
from follijax.models.base import Model
from follijax.runtime.devices import in_parallel

Done = TypeVar("Done")
CowResult = tuple[str, Done | InputError | ComputationError]


def fit_herd(
    herd: Mapping[str, Cow],
    *,
    model: Model | None = None,
    optimiser: Optimiser = None,
    **options: Unpack[FitOptions],
) -> Iterator[CowResult[FitResult]]:
    """Fit each animal of a herd on her own, on all cores.

    Each result is what `fit` gives for her alone.

    Args:
        herd: the animals, such as `fj.read(path)`.
        model: the model. By default it is `CompetingFollicles`.
        optimiser: an optax optimiser, as in `fit`.
        **options: the other arguments of `fit`.

    Yields:
        Each animal's name, with her `FitResult` or with the error that stopped her fit.

    Raises:
        InputError: if an option is wrong whatever the animal.

    Examples:
        >>> results = dict(fj.fit_herd(fj.read("simulated-cow")))
        >>> results["simulated-cow"].rating("size")
        'good'
    """
    return for_each_cow(
        herd, lambda label: fit(herd[label], model=model, optimiser=optimiser, **options)
    )


def for_each_cow(herd: Mapping[str, Cow], work: Callable[[str], Done]) -> Iterator[CowResult[Done]]:
    def attempt(label: str) -> CowResult[Done]:
        try:
            return label, work(label)
        except (InputError, ComputationError) as error:
            return label, error

    return in_parallel(attempt, herd)
