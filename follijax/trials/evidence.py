"""What is known of the closed cycle's agreement with real cows. docs/trials.md has the figures."""

from collections.abc import Iterator, Sequence

from follijax.display import listed
from follijax.trials.protocols import BreedingProtocol

SCORE = (
    "The model agrees with 61 of the 80 published figures to which it was calibrated, "
    "and with 1 of 9 further ones."
)

# Each fault applies to a protocol that has all of these treatments.
_KNOWN_FAULTS = {
    ("fsh",): "FSH: it gets six of seven published figures wrong, such as the number of ovulations",
    ("pgf",): (
        "PGF2α: in Ovsynch, one dose fails in 2% of the simulated cows and in 15% of real ones, "
        "and ovulation can come up to a day and a half too soon"
    ),
    ("insert",): "a single insert: it keeps the follicle alive in only two of three simulated cows",
    ("insert", "gnrh"): "an insert with GnRH: the new wave comes over two days too late",
    ("insert", "estradiol"): "an insert with estradiol: the new wave comes over a day too late",
    ("ablate-largest",): "ablation of the largest follicle: its successor stops two days too soon",
}


def known_faults(protocols: Sequence[BreedingProtocol]) -> Iterator[str]:
    """Yield a warning for each treatment of these protocols that the model gets wrong."""
    for treatments, fault in _KNOWN_FAULTS.items():
        affected = []
        for protocol in protocols:
            given = {row.treatment for row in protocol.treatments if row.amount}
            if given.issuperset(treatments):
                affected.append(protocol.name)
        if affected:
            yield f"The model is known to be wrong for {fault}. This affects {listed(affected)}."
