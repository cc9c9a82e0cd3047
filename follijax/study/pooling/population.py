"""The structure of a herd's model: which parameters vary, by animal, group or covariate."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.data.measurements import natural_order
from follijax.display import listed
from follijax.errors import InputError, require, unknown_name
from follijax.fitting.binding import takes_events_from_scans
from follijax.fitting.settings import LEAST_SQUARES, Prior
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


@dataclasses.dataclass(frozen=True)
class Term:
    """A fixed effect on a field.

    `kind` is "typical", "group" or "covariate", and `label` names the last two.
    """

    field: str
    kind: str
    label: str | None = None
    per: float = 1.0
    """The change in a covariate that a coefficient of 1 refers to."""


class Population:
    """A herd's mixed-effects model. On the scale of the links, each record's parameters are

        offset + design · fixed effects + her random effects.

    `groups` begin with the reference. An animal's records lie side by side in her vector of
    effects.
    """

    def __init__(self, batches: Batches, groups: Sequence[str], design: Design) -> None:
        self.batches = batches
        self.groups = groups
        problems = batches.problems
        slots = batches.slots
        self.fields = list(dict.fromkeys(slot.field for slot in slots))
        require(self.fields, "No parameter is free, so there is nothing to pool.")
        self.specs = {}
        self.links = {}
        for field in self.fields:
            having = [problem for problem in problems if field in problem.space.free_fields()]
            self.specs[field] = having[0].space.specs[field]
            self.links[field] = Link.of(having, field)

        self.priors = problems[0].settings.priors
        for name in self.priors.keys() - self.fields:
            require(
                not self.priors[name],
                f"In a pooled fit, a prior is on a typical value, which {name} is not.",
            )
        kinds = map(problems[0].noise_of, batches.series)
        self.kinds = [kind.replace(LEAST_SQUARES, "additive") for kind in kinds]

        # A follicle's factor around 1 has no typical value of its own. The rate that it multiplies
        # has.
        self.offset = np.zeros(len(slots))
        typical = []
        for field, spec in self.specs.items():
            if spec.per_follicle and spec.search.prior:
                median, _ = spec.search.prior
                self.offset[batches.slots_of(field)] = self.links[field].linked(np.array(median))
            else:
                typical.append(field)
        usually_shared = [field for field in self.fields if self.specs[field].search.shared]
        self.shared = self._named(design.shared, usually_shared)
        varying = [field for field in self.fields if field not in self.shared]
        self.by_group = self._named(
            design.by_group, [field for field in typical if field in varying]
        )

        columns = self._columns(typical, design)
        self.terms = list(columns)
        acts_on = np.array([[term.field == slot.field for term in self.terms] for slot in slots])
        by_record = np.array(list(columns.values()), float).reshape(-1, len(problems)).T
        self.design = by_record[:, None] * acts_on

        names = [problem.cow.name for problem in problems]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.animals = len(numbers)
        self._animal = np.array([numbers[name] for name in names])
        # Each record's place among those of its animal.
        self._place = np.array([names[:record].count(name) for record, name in enumerate(names)])
        self._records = int(self._place.max()) + 1
        self.animal_design = self.by_animal(self.design)

        is_correlated = design.effects == "correlated"
        self.variation = Variation(slots, varying, self._records, is_correlated, self.kinds)
        events = frozenset().union(*(problem.dependencies.event_days for problem in problems))
        self.sets_events = np.tile([slot.field in events for slot in slots], self._records)

    def _columns(self, typical: list[str], design: Design) -> dict[Term, np.ndarray]:
        """Return each fixed effect's column of the design, with an entry for each record."""
        cows = [problem.cow for problem in self.batches.problems]
        columns = {Term(field, "typical"): np.ones(len(cows)) for field in typical}
        for field in self.by_group:
            for group in self.groups[1:]:
                columns[Term(field, "group", group)] = np.array(
                    [cow.group == group for cow in cows]
                )
        for field in self._named(list(design.covariates), []):
            names = design.covariates[field]
            for name in [names] if isinstance(names, str) else names:
                columns |= _covariate_columns(field, name.lower(), cows)
            _require_distinct({term: columns[term] for term in columns if term.field == field})
        return columns

    def measure_units(self, values: BySlot) -> None:
        """Give a unit to each link of a parameter that is not positive, from the slopes here.

        The unit is the change that moves the curves by the standard deviation of the data.
        """
        unknown = [field for field, link in self.links.items() if not link.is_positive]
        if not unknown:
            return
        batches = self.batches
        data = batches.readings.value
        variation = np.array([np.std(data[rows]) or 1 for rows in batches.measured_rows])
        _, slopes = batches.solve(values)
        relative_slopes = (slopes / variation[batches.row_series][..., None])[
            batches.readings.measured
        ]
        for field in unknown:
            of_field = batches.slots_of(field)
            own_values = values[:, of_field]
            squares = np.sum(relative_slopes[:, of_field] ** 2, axis=1)
            effect = np.sqrt(np.mean(squares))
            change = max(1 / effect if effect else 0, np.std(own_values))
            change = change or np.abs(own_values).max() or 1

            link = dataclasses.replace(self.links[field], unit=1.0)
            unit = float(change / link.slope(link.linked(np.median(own_values))))
            if link.name != "normal":  # A change of 1 in a logarithm or a logit is large already.
                unit = min(unit, 1)
            self.links[field] = dataclasses.replace(link, unit=unit)

    def prior_terms(self, fixed: Fixed, centre: Fixed) -> tuple[Fixed, Fixed]:
        """Return each fixed effect's standardised distance from its prior, and that one's slope.

        The user's priors are on the typical values. The other effects have vague priors around
        `centre`.
        """
        residuals = np.zeros(len(fixed))
        slopes = np.zeros(len(fixed))
        for index, term in enumerate(self.terms):
            given = self.priors.get(term.field) if term.kind == "typical" else None
            if given:
                distance, slope, spread = _from_users_prior(
                    given, self.links[term.field], fixed[index]
                )
            else:
                distance = fixed[index] - centre[index]
                slope = 1.0
                spread = self.declared_spread(term) or self._vague_spread(term)
            residuals[index] = distance / spread
            slopes[index] = slope / spread
        return residuals, slopes

    def declared_spread(self, term: Term) -> float | None:
        """Return the spread of the model's own prior, where that replaces the vague one."""
        declared = self.specs[term.field].search.prior
        is_log_normal = self.links[term.field].name == "log-normal"
        if declared and is_log_normal and term.kind == "typical" and term.field not in self.priors:
            _, spread = declared
            return spread
        return None

    def _vague_spread(self, term: Term) -> float:
        link = self.links[term.field]
        return _FLAT if link.name == "normal" else min(VAGUE / link.unit, _FLAT)

    def between_animal_freedom(self, field: str) -> int:
        return max(self.animals - sum(term.field == field for term in self.terms), 1)

    @property
    def follows_scans(self) -> bool:
        """Whether the model takes each follicle's entry and removal from the scans."""
        model = self.batches.problems[0].model
        return SIZE in self.batches.series and takes_events_from_scans(model)

    def linked(self, fixed: Fixed, effects: Float[np.ndarray, "animal effect"]) -> BySlot:
        return self.offset + self.design @ fixed + self.by_record(effects)

    def through_links(
        self, function: Callable[[Link, np.ndarray], np.ndarray], by_slot: BySlot
    ) -> BySlot:
        """Apply `Link.value`, `Link.slope` or `Link.linked` to each slot, with that slot's link."""
        columns = []
        for slot, column in zip(self.batches.slots, by_slot.T, strict=True):
            columns.append(function(self.links[slot.field], column))
        return np.stack(columns, axis=1)

    def by_animal(
        self, by_record: Float[np.ndarray, "record slot ..."]
    ) -> Float[np.ndarray, "animal effect ..."]:
        """Put each animal's records side by side. Those that she lacks are 0."""
        _, slots, *others = by_record.shape
        stacked = np.zeros((self.animals, self._records, slots, *others))
        stacked[self._animal, self._place] = by_record
        return stacked.reshape(self.animals, self._records * slots, *others)

    def by_record(self, by_animal: Float[np.ndarray, "animal effect"]) -> BySlot:
        stacked = by_animal.reshape(self.animals, self._records, -1)
        return stacked[self._animal, self._place]

    def block_diagonal(
        self, blocks: Float[np.ndarray, "record slot slot"]
    ) -> Float[np.ndarray, "animal effect effect"]:
        stacked = np.zeros(self._shape_by_blocks)
        stacked[self._animal, self._place, :, self._place, :] = blocks
        return stacked.reshape(self.animals, self._records * len(self.offset), -1)

    def diagonal_blocks(
        self, matrices: Float[np.ndarray, "animal effect effect"]
    ) -> Float[np.ndarray, "record slot slot"]:
        stacked = matrices.reshape(self._shape_by_blocks)
        return stacked[self._animal, self._place, :, self._place]

    @property
    def _shape_by_blocks(self) -> tuple[int, ...]:
        slots = len(self.offset)
        return self.animals, self._records, slots, self._records, slots

    def _named(self, given: Sequence[str] | None, default: list[str]) -> list[str]:
        if given is None:
            names = default
        else:
            names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        for name in names:
            if name not in self.fields:
                raise unknown_name("free parameter", name, self.fields)
        return names


def _from_users_prior(prior: Prior, link: Link, linked: np.ndarray) -> tuple[float, float, float]:
    """Return a value's distance from the prior's centre, its slope, and the prior's spread."""
    kind, centre, spread = prior
    value = float(link.value(linked))
    slope = float(link.slope(linked))
    if kind == "lognormal":
        return np.log(value / centre), np.divide(slope, value), spread
    return value - centre, slope, spread


def _covariate_columns(field: str, name: str, cows: Sequence[Cow]) -> dict[Term, np.ndarray]:
    """Numbers are centred on the herd's mean. Text gives a term for each category but the first."""
    if not any(name in cow.covariates for cow in cows):
        known = dict.fromkeys(covariate for cow in cows for covariate in cow.covariates)
        error = unknown_name("covariate", name, known)
        raise InputError(f"{error} To read a column as one, give --column HEADER=covariate.")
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
    columns = {}
    for level in others:
        term = Term(field, "covariate", f"{name}: {level} against {first}")
        columns[term] = np.array(texts) == level
    return columns


def _require_distinct(columns: Mapping[Term, np.ndarray]) -> None:
    terms = [term for term in columns if term.label]
    labels = listed("the group" if term.kind == "group" else str(term.label) for term in terms)
    rank = np.linalg.matrix_rank(np.array(list(columns.values()), float))
    field = next(iter(columns)).field
    require(
        rank == len(columns),
        f"The effects of {labels} on {field} cannot be told apart in this herd.",
    )
