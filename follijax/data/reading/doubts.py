"""A refusal that a flag may settle. Each flag is tried before it is suggested."""

import dataclasses
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from follijax.errors import InputError

_MOST_TRIES = 24


@dataclasses.dataclass(frozen=True)
class Cure:
    """Further arguments for `read`.

    Attributes:
        columns: roles by header.
        options: its other keywords.
        when: the case in which this is the right answer, as in "if it holds hours".
        is_guess: whether nothing speaks for it, unless it gets the whole input read.
    """

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    when: str = ""
    is_guess: bool = False

    def __str__(self) -> str:
        words = [f"--column {_quoted(f'{header}={role}')}" for header, role in self.columns.items()]
        for name, value in self.options.items():
            if name == "sheets":
                words += [f"--sheet {_quoted(sheet)}" for sheet in value]
            else:
                flag = "--" + name.replace("_", "-")
                words.append(flag if value is True else f"{flag} {value}")
        return " ".join([*words, self.when]).strip()


UNCHECKED = Cure(options={"unchecked": True}, when="if the record is right as it stands")
REPLICATES = Cure(options={"replicates": "mean"}, when="if they are replicates")


def roles_for(header: str, *roles: str) -> list[Cure]:
    return [Cure({header: role}) for role in roles]


class Doubt(InputError):
    """What is wrong, and the cures that may or may not work."""

    def __init__(self, problem: str, cures: Sequence[Cure] = ()) -> None:
        super().__init__(problem)
        self.cures = cures

    def with_advice(self, read_with: Callable[[Cure], object]) -> InputError:
        """Return the error for the user, with the cures that settle this doubt."""
        working: list[Cure] = []
        plausible: list[Cure] = []
        for cure in self.cures[:_MOST_TRIES]:
            try:
                read_with(cure)
            except InputError as error:
                # Another fault may lie behind this one, and need a flag of its own.
                if self._is_passed_by(cure, str(error)):
                    (plausible if cure.is_guess else working).append(cure)
            else:
                working.append(cure)
        if not (advice := working or plausible):
            return InputError(str(self))
        return InputError(f"{self} Give {', or '.join(map(str, advice))}.")

    def _is_passed_by(self, cure: Cure, next_problem: str) -> bool:
        names_the_column = any(repr(header[:60]) in next_problem for header in cure.columns)
        return next_problem != str(self) and not names_the_column


def _quoted(word: str) -> str:
    quoted = shlex.quote(word)
    return quoted if quoted.startswith("'") else f"'{quoted}'"
