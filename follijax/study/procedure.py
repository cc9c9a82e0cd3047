"""What was really done and assumed: the Methods paragraph, and the notes on single animals."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

from follijax.conventions import LUTEAL_LEVEL, OVULATED, SIZE
from follijax.data.waves import BEFORE_THE_RECORD, waves_of
from follijax.display import listed
from follijax.study.comparisons import Result
from follijax.study.design import PERIOD, StudyDesign, level_of, period_of
from follijax.study.follow_up import FollowUp
from follijax.study.inference.results import GROUP, LINEAR_MODEL, LOG_RANK, TREND
from follijax.study.observed import ScannedWaves
from follijax.study.records import Record
from follijax.study.units import is_crossover
from follijax.version import __version__

_NAMED = 6  # animals in a note
_NEARLY = 0.7  # Of the dominant diameter.
_SENTENCES = {
    "Welch's t": "Means were compared with the reference by Welch's t test.",
    "Student's t": (
        "Where a group had three animals or fewer, Student's t test was used if it was the more "
        "cautious."
    ),
    "paired t": "Means were compared within animals by the paired t test.",
    "Fisher's exact": (
        "Shares, and counts with only two values, were compared by Fisher's exact test."
    ),
    "exact McNemar": "Shares were compared within animals by the exact McNemar test.",
    "Cochran's Q": "Cochran's Q tested the shares of all groups at once.",
    "Cochran–Armitage": "A trend in shares was tested as by Cochran and Armitage.",
    LOG_RANK: (
        "Where an event had not come by an animal's last examination, her day was censored, and "
        "the groups were compared by the log-rank test, with Kaplan–Meier medians."
    ),
}
_NO_WAVE = (
    "No follicle became dominant in {}. For a species with smaller follicles, give --species."
)
_INFERRED = "An ovulation was inferred in {}, since a large follicle was gone at the next scan."
_DENIED = "The scans show an ovulation in {}, but the sheet says no. The sheet's answer counts."
_LINKED = (
    "Ranks were linked into follicles by continuity in {}. Where an older follicle could "
    "hide the largest subordinate, its measures are blank."
)
_OLD_WAVE = (
    "Wave 0 was already dominant at the first scan in {}. It is not counted among the waves."
)


def methods_paragraph(
    records: Sequence[Record], results: Sequence[Result], design: StudyDesign
) -> str:
    measures = {result.quantity.measure for result in results}
    scanned = [record.scanned for record in records if record.scanned.seen]
    sentences = [f"The data were analysed with follijax {__version__}.", *_about_diameters(scanned)]
    if any(animal.ovulations for animal in scanned):
        sentences.append("An ovulation was dated to the first scan without the follicle.")
    if any(OVULATED in record.cow.covariates for record in records):
        sentences.append("Whether an animal ovulated was taken from the sheet where it says so.")
    if "luteolysis_day" in measures:
        sentences.append(
            "Luteolysis was the first day after the peak with progesterone "
            f"under {LUTEAL_LEVEL:g} ng/ml."
        )
    if any(measure.endswith("_auc") for measure in measures):
        sentences.append(
            "Areas were taken by trapezoids, with a value below its limit as half of it."
        )
    sentences.append("The animal was the unit, so her records in one group counted as their mean.")
    if len(design.groups) > 1:
        sentences += _about_tests(records, results, design)
    return " ".join(sentences)


def _about_diameters(scanned: Sequence[ScannedWaves]) -> Iterator[str]:
    by_basis = collections.defaultdict(list)
    for animal in scanned:
        by_basis[animal.diameters.basis].append(animal.diameters)
    for basis, sizes in by_basis.items():
        emergence = _span([each.emergence for each in sizes])
        dominant = _span([each.dominant for each in sizes])
        yield (
            f"A follicle emerges at {emergence} mm and is dominant from {dominant} mm. "
            f"These are {basis}."
        )


def _span(values: list[float]) -> str:
    lowest = f"{min(values):.3g}"
    highest = f"{max(values):.3g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _about_tests(
    records: Sequence[Record], results: Sequence[Result], design: StudyDesign
) -> Iterator[str]:
    tests = set()
    modelled = set()
    for result in results:
        tests |= {found.significance.test for found in result.analysis.differences.values()}
        for name, found in result.analysis.effects.items():
            tests.add(found.test)
            if found.test == LINEAR_MODEL:
                modelled.add(name)

    terms = [name for name in dict.fromkeys([*design.columns, PERIOD]) if name in modelled]
    if terms:
        animal = ["animal"] if is_crossover([record.cow for record in records]) else []
        yield (
            f"Means were compared in a linear model with {listed([GROUP, *terms, *animal])} as "
            "additive categories, and with sums of squares of type II."
        )
    elif GROUP in modelled:
        yield "All groups' means were compared at once by an analysis of variance."
    if factors := [name for name in design.factors if f"{GROUP} x {name}" in modelled]:
        yield (
            f"For the F tests, the model also held the group's interaction with {listed(factors)}."
        )
    if TREND in modelled:
        yield "A trend was tested as the linear effect of the groups' numbers."
    for name, sentence in _SENTENCES.items():
        if any(test.startswith(name) for test in tests):
            yield sentence
    yield (
        f"The reference was {design.groups[0]}. Holm's adjustment was made separately for the "
        "animals' waves and ovulations, their hormones, the last ovulatory wave, and all numbered "
        "waves."
    )
    if design.primary:
        yield (
            f"The primary measures, {listed(design.primary)}, were adjusted only among themselves."
        )


def notes_on_animals(
    records: Sequence[Record], design: StudyDesign, follow_up: FollowUp
) -> Iterator[str]:
    scanned = [record.scanned for record in records if record.scanned.seen]

    def remarks_on(animal: ScannedWaves) -> dict[str, object]:
        """Return each remark, and whether it applies to her."""
        cow = animal.cow
        is_inferred = any(ovulation.is_inferred for ovulation in animal.ovulations)
        is_denied = animal.ovulations and cow.covariates.get(OVULATED) == "no"
        has_old_wave = any(wave.name == BEFORE_THE_RECORD != cow.wave for wave in animal.waves)
        return {
            _NO_WAVE: not animal.waves,
            _INFERRED: is_inferred,
            _DENIED: is_denied,
            _LINKED: cow.linked,
            _OLD_WAVE: has_old_wave,
        }

    labels: dict[str, list[str]] = collections.defaultdict(list)
    for animal in scanned:
        for text, applies in remarks_on(animal).items():
            labels[text] += [animal.cow.label] if applies else []
    for text, named in labels.items():
        if len(named) == len(scanned) > 1:
            yield text.format("every animal")
        elif named:
            yield text.format(listed(named, _NAMED))
    yield from _about_follow_up(records, follow_up)
    yield from _about_mixed_waves(scanned)
    yield from _about_missing_labels(records, design)


def _about_follow_up(records: Sequence[Record], follow_up: FollowUp) -> Iterator[str]:
    by_end = collections.defaultdict(list)
    for record in records:
        is_stated = OVULATED in record.cow.covariates
        if follow_up.ended_early(record.cow, SIZE) and not (record.scanned.ovulations or is_stated):
            by_end[follow_up.end(record.cow, SIZE)].append(record.cow.label)
    for end, labels in by_end.items():
        yield (
            f"The study's scans go on to day {end:g}. Those of {listed(labels, _NAMED)} end "
            "earlier without an ovulation, so it is not known whether they ovulated. They are left "
            "out of the counts. --window asks about other days."
        )
    unscanned = [record.cow.label for record in records if not record.scanned.seen]
    if 0 < len(unscanned) < len(records):
        yield (
            f"{len(unscanned)} record(s) have no scans, and count only for their hormones: "
            f"{listed(unscanned, _NAMED)}."
        )


def _about_mixed_waves(scanned: Sequence[ScannedWaves]) -> Iterator[str]:
    ovulates = collections.defaultdict(list)
    for animal in scanned:
        for wave in animal.waves:
            ovulates[wave.name].append(wave in animal.ovulating)
    for name, flags in ovulates.items():
        if 0 < sum(flags) < len(flags):
            yield (
                f"Wave {name} ovulated in {sum(flags)} of {len(flags)} records, "
                "and its table mixes both kinds."
            )


def _about_missing_labels(records: Sequence[Record], design: StudyDesign) -> Iterator[str]:
    cows = [record.cow for record in records]
    ungrouped = [cow.label for cow in cows if cow.group is None]
    if design.groups and ungrouped:
        yield (
            f"{len(ungrouped)} cow(s) have no group, and are in no comparison: "
            f"{listed(ungrouped, _NAMED)}."
        )
    for column in design.columns:
        if labels := [cow.label for cow in cows if level_of(cow, column) is None]:
            yield (
                f"{len(labels)} cow(s) have no {column}. They count in the means, but in no test "
                f"that allows for it: {listed(labels, len(labels))}."
            )
    if not is_crossover(cows):
        return
    if not all(period_of(cow) or cow.wave for cow in cows):
        yield (
            "This is a crossover whose periods are not known, so they are not allowed for. Name "
            "their column with --column HEADER=period."
        )
    yield "In a crossover, an animal counts in a test only where she has a value in two groups."


def about_missed_waves(records: Sequence[Record]) -> Iterator[str]:
    """Suggest another threshold if a lower one finds clearly more waves."""
    scanned = [record.scanned for record in records if record.scanned.seen]
    further = 0
    for animal in scanned:
        if animal.cow.dominant_mm is None and animal.cow.wave is None:
            lower = dataclasses.replace(animal.cow, dominant_mm=_NEARLY * animal.diameters.dominant)
            further += _missed_waves(animal, [wave.dominant for wave in waves_of(lower)])
    if further >= max(2, len(scanned) / 2):
        dominant = _span([animal.diameters.dominant for animal in scanned])
        yield (
            f"{further} waves just miss the dominant diameter of {dominant} mm, and are not "
            "counted. If these animals have smaller follicles, give --species or --dominant-mm."
        )


def _missed_waves(animal: ScannedWaves, leaders: list[str]) -> int:
    """Count the follicles that lead a wave at the lower threshold, and have no part in any now."""
    placed: set[str] = set()
    for wave, dominants in animal.waves.items():
        placed.update(dominants, wave.subordinates)
    last_day = max(track.days[-1] for track in animal.seen.values())
    count = 0
    for name in leaders:
        track = animal.seen[name]
        # One that is still growing at the last scan may yet have passed the threshold.
        is_finished = track.days[-1] < last_day or track.sizes[-1] < max(track.sizes)
        count += name not in placed and is_finished
    return count
