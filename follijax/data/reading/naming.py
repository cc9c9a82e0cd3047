"""Names for unnamed cows and follicles, from their groups, their files and their sheets."""

import collections
import re
from collections.abc import Callable

from follijax.conventions import SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.assemble import Part
from follijax.data.reading.entries import UNNAMED, Entry, Owner
from follijax.data.reading.titles import labelled
from follijax.data.reading.vocabulary import says, words_of
from follijax.errors import InputError

_TITLES: dict[str, Callable[[Part, Entry], str]] = {
    "sheet": lambda part, _: part.table.sheet.name or "",
    "block": lambda part, entry: part.table.region.line_above(entry.row),
}
_NO_GROUP = (
    r"(?:sheet|tabelle|feuil|hoja|planilha|folha|page|seite|data|scans?|sep"
    r"|<animal>|<summary>|<date>)? ?[\d ]*"
    r"|.{40,}|.*\bcontinued\b.*"
)


def with_names(parts: list[Part], cow: str | None, notes: list[str]) -> list[Part]:
    """Return the parts with a name for each cow and follicle. `cow` is that of a data set."""
    parts = [_named_by_group(part, notes) for part in _with_groups(parts, notes)]
    parts = _with_numbers_within_groups(parts, notes)
    names = _Titles(parts, cow)

    renamed = []
    for part in parts:
        place = part.table.place
        if part.is_nameless and names.could_be_of_several_cows(part):
            if part.has_main_series:
                raise InputError(
                    f"{place} names no cow, and the other tables name several. Add a cow column."
                )
            notes.append(f"{WARNING}{place}: left out, as it names no cow.")
            part.table.set_aside_because = "left out, as the table names no cow"
            continue

        name = names.cow_of(part)
        follicle = names.follicle_of(part)
        has_unnamed = any(entry.follicle == UNNAMED for entry in part.entries)
        if part.is_nameless:
            notes.append(f"{place}: there is no cow column, so the cow is called {name!r}.")
        if has_unnamed:
            notes.append(
                f"{place}: there is no follicle column, so the follicle is called {follicle!r}."
            )
        if part.is_nameless or has_unnamed:
            part = _filled_in(part, name, follicle)
        renamed.append(part)
    return renamed


class _Titles:
    """What the titles of files and sheets say of the tables that name no cow or no follicle."""

    def __init__(self, parts: list[Part], cow: str | None) -> None:
        self._named_cows = {entry.owner.cow for part in parts for entry in part.entries} - {None}
        of_one_cow = [_title(part) for part in parts if _is_one_cows_scans(part)]
        of_one_follicle = [_title(part) for part in parts if _is_one_follicle(part)]
        has_several_follicles = len(set(of_one_follicle)) > 1
        prefix, endings = _split_titles(of_one_follicle)

        self._titles_of_cows = set(of_one_cow)
        self._follicles = {title: endings.get(title, title) for title in of_one_follicle}
        if has_several_follicles and all(map(_names_a_cow, of_one_follicle)):
            # There is a file or a sheet for each cow, and not for each follicle.
            self._titles_of_cows = set(of_one_follicle)
            self._follicles = {}

        only_cow = cow or next(iter(self._named_cows), None) or prefix
        if not only_cow and has_several_follicles:
            only_cow = "cow"
        titles = of_one_cow or [_title(part) for part in parts]
        self._only_cow = only_cow or next(iter(titles), "")

    def could_be_of_several_cows(self, part: Part) -> bool:
        is_beside_cows = len(self._titles_of_cows) > 1 and _title(part) not in self._titles_of_cows
        return len(self._named_cows) > 1 or is_beside_cows

    def cow_of(self, part: Part) -> str:
        return _title(part) if len(self._titles_of_cows) > 1 else self._only_cow

    def follicle_of(self, part: Part) -> str:
        return self._follicles.get(_title(part), "F1")


def _title(part: Part) -> str:
    return part.table.sheet.title


def _is_one_cows_scans(part: Part) -> bool:
    names_follicles = any(entry.series == SIZE and entry.follicle for entry in part.entries)
    return part.is_nameless and names_follicles


def _is_one_follicle(part: Part) -> bool:
    return any(entry.follicle == UNNAMED and not entry.column.cow for entry in part.entries)


def _filled_in(part: Part, cow: str, follicle: str) -> Part:
    owners = {entry.owner for entry in part.entries}
    named = {owner: owner._replace(cow=owner.cow or cow) for owner in owners}
    entries = []
    for entry in part.entries:
        own_follicle = follicle if entry.follicle == UNNAMED else entry.follicle
        entries.append(entry._replace(owner=named[entry.owner], follicle=own_follicle))
    return part._replace(entries=entries)


def _with_groups(parts: list[Part], notes: list[str]) -> list[Part]:
    """Take groups from the names of sheets or blocks, or give each group one spelling."""
    owners = collections.Counter(entry.owner for part in parts for entry in part.entries)
    has_groups = any(owner.group for owner in owners)
    if has_groups or not all(owner.cow for owner in owners):
        return _with_one_spelling(parts, owners, notes)

    for kind, title_of in _TITLES.items():
        groups = _groups_in_titles(parts, title_of)
        if groups:
            notes.append(f"Each {kind} holds other animals, so its name is taken as their group.")
            for part in parts:
                part.table.has_groups_in_lines = kind == "block"
            return _regrouped(parts, {owner: groups.get(owner.cow or "") for owner in owners})
    return parts


def _groups_in_titles(
    parts: list[Part], title_of: Callable[[Part, Entry], str]
) -> dict[str, str] | None:
    """Return each cow's group, if all her scans stand under one title that can be a group."""
    has_scans = any(entry.series == SIZE for part in parts for entry in part.entries)
    titles = collections.defaultdict(set)
    for part in parts:
        for entry in part.entries:
            if entry.series == SIZE or (entry.series and not has_scans):
                titles[entry.owner.cow or ""].add(title_of(part, entry))
    if any(len(of_cow) > 1 for of_cow in titles.values()):
        return None

    groups = {cow: title for cow, (title,) in titles.items()}
    are_names = all(_can_be_group(title, cow) for cow, title in groups.items())
    are_several = len(set(groups.values())) > 1
    return groups if are_names and are_several else None


def _with_one_spelling(
    parts: list[Part], owners: collections.Counter[Owner], notes: list[str]
) -> list[Part]:
    """Give groups that differ only in their capitals the commonest spelling."""
    spellings: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for owner, count in owners.items():
        group = owner.group or ""
        spellings[group.casefold()][group] += count

    usual: dict[str, str] = {}
    for key, counts in spellings.items():
        # Single letters, such as a and A, may well be two groups.
        if len(counts) > 1 and len(key) > 1:
            ((commonest, _),) = counts.most_common(1)
            usual |= dict.fromkeys(counts, commonest)
    if not usual:
        return parts
    for spelling, name in usual.items():
        if spelling != name:
            notes.append(f"The group {spelling!r} is read as {name!r}.")
    return _regrouped(parts, {owner: usual.get(owner.group or "", owner.group) for owner in owners})


def _can_be_group(title: str | None, cow: str) -> bool:
    if not title or cow in title:
        return False
    return not says(_NO_GROUP, words_of(title))


def _with_numbers_within_groups(parts: list[Part], notes: list[str]) -> list[Part]:
    """One animal cannot be in two groups on the same dates, so such a name stands for two."""
    entries = [entry for part in parts for entry in part.entries]
    groups_by_visit = collections.defaultdict(set)
    for entry in entries:
        owner = entry.owner
        if entry.time.is_date and owner.group and owner.cow and not owner.period:
            groups_by_visit[owner.cow, owner.wave, entry.time].add(owner.group)

    visits: collections.Counter[str] = collections.Counter()
    in_two_groups: collections.Counter[str] = collections.Counter()
    for (cow, *_), groups in groups_by_visit.items():
        visits[cow] += 1
        if len(groups) > 1:
            in_two_groups[cow] += 1
    # On a single date, an animal may have changed her treatment.
    their_visits = sum(visits[cow] for cow in in_two_groups)
    if in_two_groups.total() <= their_visits / 2:
        return parts

    example = next(iter(in_two_groups))
    notes.append(
        f"{WARNING}Cow {example!r} stands in several groups on the same dates, so this is no "
        "crossover. The animals are taken to be numbered within their groups, and are named after "
        "both."
    )
    renamed = {}
    for owner in {entry.owner for entry in entries}:
        name = f"{owner.group} {owner.cow}" if owner.group and owner.cow else owner.cow
        renamed[owner] = owner._replace(cow=name)
    return _with_owners(parts, renamed)


def _with_owners(parts: list[Part], owners: dict[Owner, Owner]) -> list[Part]:
    changed = []
    for part in parts:
        entries = [entry._replace(owner=owners[entry.owner]) for entry in part.entries]
        changed.append(part._replace(entries=entries))
    return changed


def _regrouped(parts: list[Part], groups: dict[Owner, str | None]) -> list[Part]:
    owners = {owner: owner._replace(group=group) for owner, group in groups.items()}
    return _with_owners(parts, owners)


def _names_a_cow(title: str) -> bool:
    role, _ = labelled(title) or (None, None)
    return role == "cow"


def _named_by_group(part: Part, notes: list[str]) -> Part:
    """In a table with groups and no animals, each group's means stand for one cow."""
    if not part.is_nameless or part.entries[0].owner.group is None:
        return part
    times = {entry.time for entry in part.entries}
    times_in_groups = {(entry.owner.group, entry.time) for entry in part.entries}
    groups_share_times = len(times_in_groups) > len(times)
    if not (part.table.is_of_means or groups_share_times):
        return part

    notes.append(
        f"{part.table.place}: "
        "there is no cow column, so each group's values are read as one cow, named after it."
    )
    owners = {entry.owner: entry.owner._replace(cow=entry.owner.group) for entry in part.entries}
    (named,) = _with_owners([part], owners)
    return named


def _split_titles(titles: list[str]) -> tuple[str, dict[str, str]]:
    """Return the titles' shared start, and each one's own part: `Cow1-BlueCurve` is Blue."""
    if len(set(titles)) < 2:
        return "", {}
    words = [_WORD.findall(title) for title in titles]
    # Each title keeps at least one word of its own.
    start = _shared_start([of_title[:-1] for of_title in words])
    end = _shared_start([of_title[:start:-1] for of_title in words])
    endings = {}
    for title, of_title in zip(titles, words, strict=True):
        endings[title] = "".join(of_title[start : len(of_title) - end])
    prefix = "".join(words[0][:start]).strip(" -_.")
    return prefix, endings


# A word that begins with a capital, a run of letters and digits, or any single character.
_WORD = re.compile(r"[A-Z][a-z]+[0-9]*|[^\W_]+?(?=[A-Z][a-z]|[\W_]|$)|.")


def _shared_start(lists: list[list[str]]) -> int:
    count = 0
    for words in zip(*lists, strict=False):
        if len(set(words)) > 1:
            break
        count += 1
    return count
