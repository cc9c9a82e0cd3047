"""The structure of a herd's model: which parameters vary, and which depend on the group or on covariates."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import SIZE
from follijax.data.cow import Cow, natural_order
from follijax.display import listed
from follijax.errors import require, unknown_name
from follijax.fitting.problem import Problem
from follijax.fitting.settings import LEAST_SQUARES
from follijax.study.pooling.batches import Batches, BySlot
from follijax.study.pooling.links import Link
from follijax.study.pooling.variation import Variation

EFFECTS = ("correlated", "independent")
Fixed = Float[np.ndarray, " fixed"]
VAGUE = 3.0
"""The standard deviation of every fixed effect's prior, on a logarithmic or logit scale."""
_FLAT = 100.0  # The same in units of a link, for a parameter that has no such scale.


@dataclasses.dataclass(frozen=True)
class Design:
    """The user's choices. `pool` explains them."""

    shared: Sequence[str] | None = None
    by_group: Sequence[str] | None = None
    reference: str | None = None
    covariates: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    effects: str = EFFECTS[0]

    def __post_init__(self) -> None:
        require(
            hasattr(self.covariates, "items"),
            "covariates must be a dict, as in covariates={'xi': ['weight']}.",
        )
        if self.effects not in EFFECTS:
            raise unknown_name("kind of random effects", str(self.effects), EFFECTS)


class Term(NamedTuple):
    """A fixed effect on a field. `kind` is "typical", "group" or "covariate", and `label` names the last two."""

    field: str
    kind: str
    label: str | None = None
    per: float = 1.0
    """The change in a covariate that a coefficient of 1 refers to."""


class Population:
    """A herd's mixed-effects model. On the scale of the links, each record's parameters are

        offset + design · fixed effects + her random effects.

    `groups` begin with the reference. An animal's records lie side by side in her vector of effects.
    """

    def __init__(self, batches: Batches, groups: Sequence[str], design: Design) -> None:
        self.batches = batches
        self.groups = groups
        problems = batches.problems
        slots = batches.slots
        self.fields = list(dict.fromkeys(slot.field for slot in slots))
        require(self.fields, "No parameter is free, so there is nothing to pool.")
        having: dict[str, list[Problem]] = {field: [] for field in self.fields}
        for problem in problems:
            for field, span in problem.space.span.items():
                if field in having and problem.space.free[span].any():
                    having[field].append(problem)
        self.specs = {
            field: problems_with[0].space.specs[field] for field, problems_with in having.items()
        }
        self.links = {
            field: Link.of(problems_with, field) for field, problems_with in having.items()
        }
        self.priors = problems[0].settings.priors
        for name in self.priors.keys() - self.fields:
            require(
                not self.priors[name],
                f"In a pooled fit, a prior is on a typical value, which {name} is not.",
            )
        self.kinds = [
            problems[0].noise_of(name).replace(LEAST_SQUARES, "additive") for name in batches.series
        ]

        # A follicle's factor around 1 has no typical value of its own: the rate that it multiplies has.
        factors = {
            f: spec.search.prior[0]
            for f, spec in self.specs.items()
            if spec.per_follicle and spec.search.prior
        }
        self.shared = self._named(
            design.shared, [f for f in self.fields if self.specs[f].search.shared]
        )
        varying = [f for f in self.fields if f not in self.shared]
        typical = [f for f in self.fields if f not in factors]
        self.by_group = self._named(
            design.by_group, [field for field in typical if field in varying]
        )
        columns = {Term(field, "typical"): np.ones(len(problems)) for field in typical}
        for field in self.by_group:
            for group in groups[1:]:
                is_member = [problem.cow.group == group for problem in problems]
                columns[Term(field, "group", group)] = np.array(is_member)
        for field in self._named(list(design.covariates), []):
            names = design.covariates[field]
            for name in [names] if isinstance(names, str) else names:
                columns |= _covariate_columns(
                    field, name.lower(), [problem.cow for problem in problems]
                )
            _require_distinct(
                {term: column for term, column in columns.items() if term.field == field}
            )
        self.terms = list(columns)
        acts_on = np.array([[term.field == slot.field for term in self.terms] for slot in slots])
        by_record = np.array(list(columns.values()), float).reshape(-1, len(problems)).T
        self.design = by_record[:, None] * acts_on
        self.offset = np.zeros(len(slots))
        for k, slot in enumerate(slots):
            if slot.field in factors:
                self.offset[k] = self.links[slot.field].linked(np.array(factors[slot.field]))

        names = [problem.cow.name for problem in problems]
        numbers = {name: k for k, name in enumerate(dict.fromkeys(names))}
        self.animals = len(numbers)
        self._animal = np.array([numbers[name] for name in names])
        places = [names[:record].count(name) for record, name in enumerate(names)]
        self._place = np.array(places)  # Of each record, among those of its animal.
        self._records = int(self._place.max()) + 1
        self.variation = Variation(
            slots, varying, self._records, design.effects == "correlated", self.kinds
        )
        events = frozenset().union(*(problem.dependencies.event_days for problem in problems))
        self.sets_events = np.tile([slot.field in events for slot in slots], self._records)
        self.animal_design = self.by_animal(self.design)

    def measure_units(self, values: BySlot) -> None:
        """Give a unit to each link whose parameter is not positive, from the curves' slopes at these values.

        The unit is the change that moves the curves by the standard deviation of the data.
        """
        unknown = [f for f, link in self.links.items() if not link.is_positive]
        if not unknown:
            return
        batches = self.batches
        readings = self.batches.readings
        value = readings.value
        measured = readings.measured
        variation = np.array(
            [np.std(value[rows]) or 1 for rows in batches.of_each_series(measured)]
        )
        slopes = batches.solve(values)[1] / variation[batches.row_series][..., None]
        for field in unknown:
            of_field = [slot.field == field for slot in batches.slots]
            link = self.links[field]._replace(unit=1.0)
            effect = np.sqrt(np.mean(np.sum(slopes[measured][:, of_field] ** 2, axis=1)))
            own_values = values[:, of_field]
            change = max(1 / effect if effect else 0, np.std(own_values))
            change = change or np.abs(own_values).max() or 1
            unit = float(change / link.slope(link.linked(np.median(values[:, of_field]))))
            self.links[field] = link._replace(unit=unit if link.name == "normal" else min(unit, 1))

    def prior_terms(self, fixed: Fixed, centre: Fixed) -> tuple[Fixed, Fixed]:
        """Return each fixed effect's distance from its prior's centre in standard deviations, and its slope.

        The user's priors are on the typical values. The other effects have vague priors around `centre`.
        """
        residuals = np.zeros(len(fixed))
        slopes = np.zeros(len(fixed))
        for k, term in enumerate(self.terms):
            link = self.links[term.field]
            declared = self.specs[term.field].search.prior
            spread = _FLAT if link.name == "normal" else min(VAGUE / link.unit, _FLAT)
            if (
                term.kind == "typical"
                and declared
                and link.name == "log-normal"
                and term.field not in self.priors
            ):
                spread = declared[1]
            residuals[k] = (fixed[k] - centre[k]) / spread
            slopes[k] = 1 / spread
            if term.kind == "typical" and (prior := self.priors.get(term.field)):
                value = link.value(fixed[k])
                slope = link.slope(fixed[k])
                kind, prior_centre, prior_spread = prior
                if kind == "lognormal":
                    distance = np.log(value / prior_centre)
                    slope = slope / value
                else:
                    distance = value - prior_centre
                residuals[k] = distance / prior_spread
                slopes[k] = slope / prior_spread
        return residuals, slopes

    def between_animal_freedom(self, field: str) -> int:
        return max(self.animals - sum(term.field == field for term in self.terms), 1)

    @property
    def follows_scans(self) -> bool:
        """Whether the model takes each follicle's entry and removal from the scans."""
        return SIZE in self.batches.series and getattr(
            self.batches.problems[0].model, "takes_events_from_scans", False
        )

    def linked(self, fixed: Fixed, effects: Float[np.ndarray, "animal effect"]) -> BySlot:
        return self.offset + self.design @ fixed + self.by_record(effects)

    def through_links(
        self, function: Callable[[Link, np.ndarray], np.ndarray], by_slot: BySlot
    ) -> BySlot:
        """Apply `Link.value`, `Link.slope` or `Link.linked` to each slot, with that slot's link."""
        links = [self.links[slot.field] for slot in self.batches.slots]
        return np.stack(
            [function(link, column) for link, column in zip(links, by_slot.T, strict=True)], axis=1
        )

    def by_animal(
        self, by_record: Float[np.ndarray, "record slot ..."]
    ) -> Float[np.ndarray, "animal effect ..."]:
        stacked = np.zeros((self.animals, self._records, *by_record.shape[1:]))
        stacked[self._animal, self._place] = by_record
        return stacked.reshape(
            self.animals, stacked.shape[1] * stacked.shape[2], *by_record.shape[2:]
        )

    def by_record(self, by_animal: Float[np.ndarray, "animal effect"]) -> BySlot:
        return by_animal.reshape(self.animals, self._records, -1)[self._animal, self._place]

    def block_diagonal(
        self, blocks: Float[np.ndarray, "record slot slot"]
    ) -> Float[np.ndarray, "animal effect effect"]:
        stacked = np.zeros((self.animals, *(self._records, len(self.offset)) * 2))
        stacked[self._animal, self._place, :, self._place, :] = blocks
        return stacked.reshape(self.animals, self._records * len(self.offset), -1)

    def diagonal_blocks(
        self, matrices: Float[np.ndarray, "animal effect effect"]
    ) -> Float[np.ndarray, "record slot slot"]:
        return matrices.reshape(self.animals, *(self._records, len(self.offset)) * 2)[
            self._animal, self._place, :, self._place
        ]

    def _named(self, given: Sequence[str] | None, default: list[str]) -> list[str]:
        if given is None:
            names = default
        else:
            names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        for name in names:
            if name not in self.fields:
                raise unknown_name("free parameter", name, self.fields)
        return names


def _covariate_columns(field: str, name: str, cows: Sequence[Cow]) -> dict[Term, np.ndarray]:
    """Numbers are centred on the herd's mean. Text gives a term for each category but the first."""
    if not any(name in cow.covariates for cow in cows):
        known = dict.fromkeys(covariate for cow in cows for covariate in cow.covariates)
        error = unknown_name("covariate", name, known)
        raise type(error)(f"{error} To read a column as one, give --column HEADER=covariate.")
    missing = [cow.label for cow in cows if name not in cow.covariates]
    require(
        not missing,
        f"There is no {name} for {listed(missing)}. Fill it in, or leave those animals out.",
    )
    values = [cow.covariates[name] for cow in cows]
    require(
        len(set(values)) > 1,
        f"All animals have the same {name}, so its effect cannot be estimated.",
    )
    texts = [value for value in values if isinstance(value, str)]
    if not texts:
        numbers = np.array(values)
        spread = float(numbers.std())
        return {Term(field, "covariate", name, spread): (numbers - numbers.mean()) / spread}
    require(
        len(texts) == len(values),
        f"The {name} is a number for some animals, and text such as {texts[0]!r} for others.",
    )
    first, *others = sorted(set(texts), key=natural_order)
    return {
        Term(field, "covariate", f"{name}: {level} against {first}"): np.array(texts) == level
        for level in others
    }


def _require_distinct(columns: Mapping[Term, np.ndarray]) -> None:
    terms = [term for term in columns if term.label]
    labels = listed("the group" if term.kind == "group" else str(term.label) for term in terms)
    rank = np.linalg.matrix_rank(np.array(list(columns.values()), float))
    field = next(iter(columns)).field
    require(
        rank == len(columns),
        f"The effects of {labels} on {field} cannot be told apart in this herd.",
    )
