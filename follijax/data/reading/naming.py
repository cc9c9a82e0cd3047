"""Names for the cows and follicles that tables leave unnamed, from their groups and the names of files and sheets."""

import collections
import re
from collections.abc import Callable

from follijax.conventions import SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.assemble import Part
from follijax.data.reading.entries import MAIN_SERIES, UNNAMED, Entry, Owner
from follijax.data.reading.titles import labelled
from follijax.data.reading.vocabulary import says, words_of
from follijax.errors import InputError

_TITLES: dict[str, Callable[[Part, Entry], str]] = {
    "sheet": lambda part, _: part.table.sheet.name or "",
    "block": lambda part, entry: part.table.region.line_above(entry.row),
}
_NO_GROUP = (
    r"(?:sheet|tabelle|feuil|hoja|planilha|folha|page|seite|data|scans?|sep|<animal>|<summary>|<date>)? ?[\d ]*"
    r"|.{40,}|.*\bcontinued\b.*"
)


def with_names(parts: list[Part], cow: str | None, notes: list[str]) -> list[Part]:
    parts = [_named_by_group(part, notes) for part in _with_groups(parts, notes)]
    parts = _with_numbers_within_groups(parts, notes)
    named = {entry.owner.cow for part in parts for entry in part.entries} - {None}
    nameless = [part for part in parts if part.entries[0].owner.cow is None]
    whole_scans = []
    for part in nameless:
        if any(entry.series == SIZE and entry.follicle for entry in part.entries):
            whole_scans.append(part)
    single = []
    for part in parts:
        if any(entry.follicle == UNNAMED and not entry.column.cow for entry in part.entries):
            single.append(part.table.sheet.title)
    prefix, follicle_names = _split_titles(single)
    scans_of = {part.table.sheet.title for part in whole_scans}
    shared = cow or next(iter(named), None) or prefix
    if not shared and len(set(single)) > 1:
        shared = "cow"
    if len(set(single)) > 1 and all(map(_names_a_cow, single)):  # a file or sheet per cow
        scans_of = set(single)
        follicle_names = dict.fromkeys(single, "F1")
    renamed = []
    for part in parts:
        place = part.table.place
        title = part.table.sheet.title
        is_nameless = part.entries[0].owner.cow is None
        has_unnamed = any(entry.follicle == UNNAMED for entry in part.entries)
        could_be_several = len(named) > 1 or (len(scans_of) > 1 and title not in scans_of)
        if is_nameless and could_be_several:
            if not any(entry.series in MAIN_SERIES for entry in part.entries):
                notes.append(f"{WARNING}{place}: left out, as it names no cow.")
                part.table.set_aside_because = "left out, as the table names no cow"
                continue
            raise InputError(
                f"{place} names no cow, and the other tables name several. Add a cow column."
            )
        if len(scans_of) > 1:
            default_name = title
        else:
            first_part = (whole_scans or parts)[0]
            default_name = shared or first_part.table.sheet.title
        follicle = follicle_names.get(title, title) if title in single else "F1"
        if is_nameless:
            notes.append(f"{place}: there is no cow column, so the cow is called {default_name!r}.")
        if has_unnamed:
            notes.append(
                f"{place}: there is no follicle column, so the follicle is called {follicle!r}."
            )
        if is_nameless or has_unnamed:
            owners = {
                owner: owner._replace(cow=owner.cow or default_name)
                for owner in {entry.owner for entry in part.entries}
            }
            entries = []
            for entry in part.entries:
                own_follicle = follicle if entry.follicle == UNNAMED else entry.follicle
                entries.append(entry._replace(owner=owners[entry.owner], follicle=own_follicle))
            part = part._replace(entries=entries)
        renamed.append(part)
    return renamed


def _with_groups(parts: list[Part], notes: list[str]) -> list[Part]:
    """Groups that are named by sheets or by the titles of blocks, and one spelling for each group."""
    owners = collections.Counter(entry.owner for part in parts for entry in part.entries)
    has_groups = any(owner.group for owner in owners)
    if not has_groups and all(owner.cow for owner in owners):
        has_scans = any(entry.series == SIZE for part in parts for entry in part.entries)
        for kind, title_of in _TITLES.items():
            titles = collections.defaultdict(set)
            for part in parts:
                for entry in part.entries:
                    if entry.series == SIZE or (entry.series and not has_scans):
                        titles[entry.owner.cow or ""].add(title_of(part, entry))
            groups = {
                cow: cow_titles.pop() for cow, cow_titles in titles.items() if len(cow_titles) == 1
            }
            is_named = all(_can_be_group(title, cow) for cow, title in groups.items())
            has_several = len(set(groups.values())) > 1
            if is_named and has_several and len(groups) == len(titles):
                notes.append(
                    f"Each {kind} holds other animals, so its name is taken as their group."
                )
                for part in parts:
                    part.table.has_groups_in_lines = kind == "block"
                return _regrouped(parts, {owner: groups.get(owner.cow or "") for owner in owners})
    spellings: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for owner, count in owners.items():
        spellings[(owner.group or "").casefold()][owner.group or ""] += count
    # Single letters, such as a and A, may well be two groups.
    usual: dict[str, str] = {}
    for key, counts in spellings.items():
        if len(counts) > 1 and len(key) > 1:
            ((commonest, _),) = counts.most_common(1)
            usual |= dict.fromkeys(counts, commonest)
    notes += [
        f"The group {other!r} is read as {name!r}."
        for other, name in usual.items()
        if other != name
    ]
    if not usual:
        return parts
    return _regrouped(parts, {owner: usual.get(owner.group or "", owner.group) for owner in owners})


def _can_be_group(title: str | None, cow: str) -> bool:
    if not title or cow in title:
        return False
    return not says(_NO_GROUP, words_of(title))


def _with_numbers_within_groups(parts: list[Part], notes: list[str]) -> list[Part]:
    """One animal cannot be in two groups on the same dates, so such a name stands for two."""
    groups = collections.defaultdict(set)
    for entry in (entry for part in parts for entry in part.entries if entry.time.is_date):
        if entry.owner.group and entry.owner.cow and not entry.owner.period:
            groups[entry.owner.cow, entry.owner.wave, entry.time].add(entry.owner.group)
    # On a single date, an animal may have changed her treatment.
    shared_dates = collections.Counter(cow for (cow, *_), found in groups.items() if len(found) > 1)
    their_dates = sum(cow in shared_dates for cow, *_ in groups)
    if 2 * shared_dates.total() <= their_dates:
        return parts
    notes.append(
        f"{WARNING}Cow {next(iter(shared_dates))!r} stands in several groups on the same dates, so this is "
        "no crossover. The animals are taken to be numbered within their groups, and are named after both."
    )
    owners = {entry.owner for part in parts for entry in part.entries}
    renamed = {owner: owner for owner in owners}
    for owner in owners:
        if owner.group and owner.cow:
            renamed[owner] = owner._replace(cow=f"{owner.group} {owner.cow}")
    return _with_owners(parts, renamed)


def _with_owners(parts: list[Part], owners: dict[Owner, Owner]) -> list[Part]:
    changed = []
    for part in parts:
        entries = [entry._replace(owner=owners[entry.owner]) for entry in part.entries]
        changed.append(part._replace(entries=entries))
    return changed


def _regrouped(parts: list[Part], groups: dict) -> list[Part]:
    return _with_owners(
        parts, {owner: owner._replace(group=group) for owner, group in groups.items()}
    )


def _names_a_cow(title: str) -> bool:
    role, _ = labelled(title) or (None, None)
    return role == "cow"


def _named_by_group(part: Part, notes: list[str]) -> Part:
    """Where a table has groups side by side and no animals, each group's means stand for one cow."""
    if part.entries[0].owner.cow is not None or part.entries[0].owner.group is None:
        return part
    scans = {(entry.owner.group, entry.time) for entry in part.entries}
    if not part.table.is_of_means and len(scans) == len({time for _, time in scans}):
        return part
    notes.append(
        f"{part.table.place}: there is no cow column, so each group's values are read as one cow, named after it."
    )
    return part._replace(
        entries=[
            entry._replace(owner=entry.owner._replace(cow=entry.owner.group))
            for entry in part.entries
        ]
    )


def _split_titles(titles: list[str]) -> tuple[str, dict[str, str]]:
    """What the titles share at the start, and what sets each apart: `Cow1-BlueCurve` is Cow1's Blue."""
    if len(set(titles)) < 2:
        return "", {}
    words = [
        re.findall(r"[A-Z][a-z]+[0-9]*|[^\W_]+?(?=[A-Z][a-z]|[\W_]|$)|.", title) for title in titles
    ]
    start = _shared_start([parts[:-1] for parts in words])
    end = _shared_start([parts[:start:-1] for parts in words])
    endings = {}
    for title, parts in zip(titles, words, strict=True):
        endings[title] = "".join(parts[start : len(parts) - end])
    return "".join(words[0][:start]).strip(" -_."), endings


def _shared_start(lists: list[list[str]]) -> int:
    count = 0
    for words in zip(*lists, strict=False):
        if len(set(words)) > 1:
            break
        count += 1
    return count
