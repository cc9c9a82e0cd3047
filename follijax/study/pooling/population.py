"""The structure of a herd's model: which parameter is typical, varies, or differs by group."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.errors import require, unknown_name
from follijax.solvers.odes.wiring import wiring_of
from follijax.study.pooling.batches import Batches, BySlot
from follijax.study.pooling.links import Link, link_of
from follijax.study.pooling.variation import Variation


class Term(NamedTuple):
    """A fixed effect: a field's typical value, or with a group, that group's difference from it."""

    field: str
    group: str | None


class Population:
    """`groups` begin with the reference. An animal's records lie side by side in her vector of effects."""

    def __init__(
        self, batches: Batches, groups: Sequence[str], shared: Sequence[str] | None, by_group: Sequence[str] | None
    ) -> None:
        self.batches, self.groups, problems, slots = batches, groups, batches.problems, batches.slots
        self.fields = list(dict.fromkeys(slot.field for slot in slots))
        homes = {
            f: next(p for p in problems if f in p.layout.span and p.space.free[p.layout.span[f]].any())
            for f in self.fields
        }
        self.specs = {field: problem.layout.specs[field] for field, problem in homes.items()}
        self.links = {field: link_of(problem, field) for field, problem in homes.items()}
        self.shared = self._named(shared, [field for field in self.fields if self.specs[field].search.shared])
        # A follicle's factor around 1 has no typical value of its own: the rate that it multiplies has.
        factors = {
            f: spec.search.prior.median for f, spec in self.specs.items() if spec.per_follicle and spec.search.prior
        }
        varying, typical = ([field for field in self.fields if field not in out] for out in (self.shared, factors))
        self.by_group = self._named(by_group, [field for field in varying if field in typical])
        self.terms = [Term(field, None) for field in typical] + [
            Term(f, group) for f in self.by_group for group in groups[1:]
        ]

        names = [problem.cow.name for problem in problems]
        numbers = {name: k for k, name in enumerate(dict.fromkeys(names))}
        self.animals, self._animal = len(numbers), np.array([numbers[name] for name in names])
        self._place = np.array([np.count_nonzero(self._animal[:k] == own) for k, own in enumerate(self._animal)])
        self.variation = Variation(slots, varying, int(self._place.max()) + 1)
        events = frozenset().union(*(wiring_of(problem.objective.model).events for problem in problems))
        self.sets_events = np.tile([slot.field in events for slot in slots], self._place.max() + 1)
        self.offset = np.array(
            [self.links[s.field].linked(np.array(factors[s.field])) if s.field in factors else 0 for s in slots]
        )
        self.design = np.array(
            [
                [[t.field == slot.field and t.group in (None, p.cow.group) for t in self.terms] for slot in slots]
                for p in problems
            ],
            float,
        )

    def linked(self, fixed: np.ndarray, deviations: Float[np.ndarray, "animal effect"]) -> BySlot:
        by_record = deviations.reshape(self.animals, -1, len(self.offset))[self._animal, self._place]
        return self.offset + self.design @ fixed + by_record

    def through_links(self, function: Callable[[Link, np.ndarray], np.ndarray], by_slot: BySlot) -> BySlot:
        """`Link.value`, `Link.slope` or `Link.linked` of each slot, by its own link."""
        links = [self.links[slot.field] for slot in self.batches.slots]
        return np.stack([function(link, own) for link, own in zip(links, by_slot.T, strict=True)], axis=1)

    def by_animal(self, by_record: Float[np.ndarray, "record slot ..."]) -> Float[np.ndarray, "animal effect ..."]:
        stacked = np.zeros((self.animals, self._place.max() + 1, *by_record.shape[1:]))
        stacked[self._animal, self._place] = by_record
        return stacked.reshape(self.animals, -1, *by_record.shape[2:])

    def block_diagonal(
        self, by_record: Float[np.ndarray, "record slot slot"]
    ) -> Float[np.ndarray, "animal effect effect"]:
        stacked = np.zeros((self.animals, *(self._place.max() + 1, len(self.offset)) * 2))
        stacked[self._animal, self._place, :, self._place, :] = by_record
        return stacked.reshape(self.animals, stacked.shape[1] * len(self.offset), -1)

    def _named(self, given: Sequence[str] | None, default: list[str]) -> list[str]:
        names = default if given is None else [given] if isinstance(given, str) else list(dict.fromkeys(given))
        for name in names:
            if name not in self.fields:
                raise unknown_name("free parameter", name, self.fields)
        require(self.fields, "No parameter is free, so there is nothing to pool.")
        return names
