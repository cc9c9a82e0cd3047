"""One known study in random layouts: it is read rightly or refused, and no cell goes missing."""

import csv
import random
import re
import shlex

import openpyxl
import pandas as pd
import pytest

import follijax as fj
from follijax.data.reading.accounting import OUTSIDE_THE_TABLES, UNEXPLAINED

GROUPS = {"1204": "Control", "1219": "Control", "1233": "eCG", "1250": "eCG"}
DAYS = range(5)
STUDY = {
    (cow, day, name): round(first + place / 10 + gain * day, 2)
    for place, cow in enumerate(GROUPS)
    for day in DAYS
    for name, first, gain in (("F1", 5.3, 1.4), ("F2", 4.6, 0.5), ("P4", 0.31, 0.45))
}


def laid_out(rng):
    """Return the study as rows by sheet."""
    groups_in = rng.choice(["column", "list", "lines"])
    layout = rng.choice(["long", "wide", "day in each header", "sheet for each series"])
    day_header = rng.choice(
        ["Day {}", "D{}", "Day-{}"] if layout != "day in each header" else ["D{}", "day {}"]
    )
    extra, fill = rng.choice(
        [
            ("Farm", lambda cow: cow[-1] in "43"),
            ("Notes", lambda cow: "calm"),
            ("Pen", lambda cow: 7),
        ]
    )

    def table(header, rows_of):
        rows = [["Cow", *["Treatment"] * (groups_in == "column"), extra, *header]]
        for group in dict.fromkeys(GROUPS.values()):
            rows += [[group]] * (groups_in == "lines")
            for cow in (cow for cow in GROUPS if GROUPS[cow] == group):
                rows += [
                    [cow, *[group] * (groups_in == "column"), fill(cow), *row]
                    for row in rows_of(cow)
                ]
            if rng.random() < 0.4:
                labels = [rng.choice(["Avg", "Mean", f"{group} mean"]), "SEM", "n"]
                rows += [[label, *[""] * (len(rows[0]) - 2), 3.5] for label in labels]
        return [["Spring trial"], [], *rows] if rng.random() < 0.3 else rows

    def by_day(name):
        return table(
            [day_header.format(day) for day in DAYS],
            lambda cow: [[STUDY[cow, day, name] for day in DAYS]],
        )

    names = "F1", "F2", "P4"
    if layout == "long":
        unit, factor = rng.choice([("mm", 1), ("micrometres", 1000), ("centimeters", 0.1)])
        header = [rng.choice(["Day", "US day"]), "Follicle", f"Diameter ({unit})"]

        def rows(cow):
            return [[d, f, round(STUDY[cow, d, f] * factor, 6)] for d in DAYS for f in names[:2]]

        sheets = {"Scans": table(header, rows), "P4": by_day("P4")}
    elif layout == "wide":
        header = [rng.choice(["Day", "Visit"]), "F1", "F2", "P4 (ng/ml)"]
        sheets = {
            "Scans": table(
                header,
                lambda cow: [[day, *(STUDY[cow, day, name] for name in names)] for day in DAYS],
            )
        }
    elif layout == "day in each header":
        header = [f"{name} {day_header.format(day)}" for name in names for day in DAYS]
        sheets = {
            "Scans": table(
                header, lambda cow: [[STUDY[cow, day, name] for name in names for day in DAYS]]
            )
        }
    else:
        sheets = {name: by_day(name) for name in names}
    if groups_in == "list":
        spelt = rng.choice(["{}", "{:,}", "{:05}"])
        sheets["Animals"] = [
            ["Cow", "Group"],
            *([spelt.format(int(cow)), group] for cow, group in GROUPS.items()),
        ]
    return sheets


def saved(sheets, folder, as_workbook):
    """Return the files, and each sheet's rows by the name that messages give it."""
    folder.mkdir()
    if as_workbook:
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path := folder / "study.xlsx")
        return [path], {f"{path}, sheet {name!r}": rows for name, rows in sheets.items()}
    paths = {folder / f"{name}.csv": rows for name, rows in sheets.items()}
    for path, rows in paths.items():
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return list(paths), {str(path): rows for path, rows in paths.items()}


def values_in(herd):
    found = {
        (cow.name, row.day, row.follicle): row.value
        for cow in herd.values()
        for row in cow.measurements
    }
    return found | {
        (cow.name, row.day, "P4"): row.value
        for cow in herd.values()
        for row in cow.series["progesterone"]
    }


def suggested_columns(error):
    return [
        dict([shlex.split(flag)[0].rsplit("=", 1)])
        for flag in re.findall(r"--column ('[^']*')", str(error))
    ]


@pytest.mark.parametrize("seed", range(60))
def test_a_random_layout_is_read_rightly_and_every_cell_is_accounted_for(seed, tmp_path):
    rng = random.Random(seed)
    paths, places = saved(laid_out(rng), tmp_path / "study", as_workbook=rng.random() < 0.5)
    try:
        herd = fj.read(paths)
    except fj.InputError as error:
        assert suggested_columns(error) == [{"Visit": "day"}], error
        herd = fj.read(paths, columns={"Visit": "day"})
    assert values_in(herd) == pytest.approx(STUDY)
    assert {cow.name: cow.group for cow in herd.values()} == GROUPS

    for place, rows in places.items():
        for number, row in enumerate(rows, 1):
            for position, cell in enumerate(row):
                fate = herd.ledger.fate(place, number, position)
                assert cell == "" or fate.what not in (UNEXPLAINED, OUTSIDE_THE_TABLES)
                if isinstance(cell, float):  # Only the means are 3.5.
                    assert fate.is_used == (cell != 3.5), (fate, cell)


ODD_CELLS = [
    "",
    "#REF!",
    "-1",
    "1e999",
    "OV",
    "<5",
    "Day-1",
    "Mean",
    "2025-02-30",
    "yes",
    "#7",
    "²",
    "1,2,3",
    "F1 D1",
    "'",
]


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_sheet_ends_in_no_traceback_and_in_no_advice_that_fails_alike(seed, tmp_path):
    rng = random.Random(seed)
    for attempt in range(25):
        sheets = laid_out(rng)
        for _ in range(rng.randint(1, 4)):
            rows = [row for row in rng.choice(list(sheets.values())) if row]
            row = rng.choice([rows[0], rng.choice(rows)])
            row[rng.randrange(len(row))] = rng.choice(ODD_CELLS)
        paths, _ = saved(sheets, tmp_path / str(attempt), as_workbook=False)
        try:
            herd = fj.read(paths)
        except fj.InputError as error:
            for columns in suggested_columns(error):
                try:
                    fj.read(paths, columns=columns)
                except fj.InputError as again:
                    assert str(again) != str(error)
        else:
            assert UNEXPLAINED not in {posting.what for posting in herd.ledger.postings}


def scans(**columns):
    rows = [(cow, day, STUDY[cow, day, "F1"]) for cow in GROUPS for day in DAYS]
    table = pd.DataFrame(rows, columns=["Cow", "Day", "F1"])
    return table.assign(**{name: make(table) for name, make in columns.items()})


def test_what_could_change_the_result_comes_first():
    herd = fj.read(
        scans(
            Remark=lambda t: ((t.Cow == "1233") & (t.Day == 2)).map(
                {True: "lame; exclude", False: ""}
            )
        )
    )
    assert herd.notes[0].startswith("Warning") and "1233" in herd.notes[0] and len(herd) == 4
    assert (
        "1219"
        in fj.read(
            scans(Include=lambda t: (t.Cow != "1219").map({True: "y", False: "n"}))
        ).warnings[0]
    )
    assert not fj.read(scans(Excluded=lambda t: "no")).warnings


def test_a_flag_outranks_a_header():
    sheet = scans(
        Group=lambda t: t.Cow.str[-1].isin(["4", "3"]), Treatment=lambda t: t.Cow.map(GROUPS)
    )
    assert "--column 'Treatment=group'" in fj.read(sheet).warnings[0]
    herd = fj.read(sheet, columns={"Treatment": "group"})
    assert {cow.name: cow.group for cow in herd.values()} == GROUPS and not herd.warnings
    assert herd["1204"].covariates == {"group": "True"}


def test_cows_are_aligned_on_a_date_only_if_that_is_asked_for():
    def dates(days):
        return (pd.Timestamp("2025-03-17") + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d")

    sheet = scans(
        Date=lambda t: dates(t.Day), **{"Date of PGF": lambda t: dates(2 * (t.Cow > "1220"))}
    ).drop(columns="Day")
    assert "not aligned on 'Date of PGF'" in fj.read(sheet).warnings[0]
    herd = fj.read(sheet, columns={"Date of PGF": "origin"})
    assert [cow.measurements[0].day for cow in herd.values()] == [0, 0, -2, -2]

    numbered = sheet.assign(
        Group=sheet.Cow.map(GROUPS), Cow=sheet.Cow.map(dict(zip(GROUPS, "1212", strict=True)))
    )
    assert list(fj.read(numbered)) == ["Control 1", "Control 2", "eCG 1", "eCG 2"]


def test_days_that_count_back_keep_their_minus():
    sheet = pd.DataFrame(
        [["A", "F1", 14.0, 12.5, 11.0]], columns=["Cow", "Follicle", "D-1", "D-2", "D-3"]
    )
    assert [row.day for row in fj.read(sheet)["A"].measurements] == [-3, -2, -1]


def test_a_cow_that_was_only_bled_is_kept_and_cycles_are_periods():
    sheet = scans(P4=lambda t: 1 + t.Day / 2)
    sheet.loc[sheet.Cow == "1250", "F1"] = None
    assert len(fj.read(sheet)["1250"].series["progesterone"]) == 5
    twice = pd.concat([sheet.assign(Cycle=1), sheet.assign(Cycle=2, P4=sheet.P4 + 1)]).drop(
        columns="F1"
    )
    assert fj.describe(fj.read(twice)).groups.query("measure == 'p4_peak'")[
        ["n", "mean"]
    ].values.tolist() == [[4, 3.5]]


def test_logarithms_are_not_taken_for_levels():
    herd = fj.read(scans(**{"P4 (log ng/ml)": lambda t: 0.1 + t.Day / 10}))
    assert not herd["1204"].series and "logarithms" in " ".join(herd.notes)


def test_one_row_with_another_spelling_of_her_name_is_warned_of(tmp_path):
    rows = [f"72,{day},{name},{5 + day}" for day in range(4) for name in ("F1", "F2")]
    rows[0] = rows[0].replace("72", "７２")
    path = tmp_path / "scans.csv"
    path.write_text("\n".join(["cow,day,follicle,diameter", *rows]), encoding="utf-8")
    (warning,) = fj.read(path).warnings
    assert "may be one cow" in warning


def test_a_remark_beside_a_groups_name_leaves_it_a_group(tmp_path):
    lines = ["Cow,Day,F1,Remarks"]
    for group, cow in {"Saline": 1, "GnRH": 2}.items():
        lines += [f"{group},,,checked", *(f"{cow},{day},{5 + day}," for day in range(4))]
    (tmp_path / "scans.csv").write_text("\n".join(lines))
    assert [cow.group for cow in fj.read(tmp_path / "scans.csv").values()] == ["Saline", "GnRH"]
