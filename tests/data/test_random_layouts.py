"""A random herd, written in a random layout and format, reads back the same."""

import csv
import datetime
import random

import pandas as pd
import pytest
import xlwt

import follijax as fj

FIRST_DATE = datetime.datetime(2025, 3, 9)


def random_herd(rng):
    """{(cow, day, follicle or None): value}, with every cow starting on day 0."""
    values = {}
    for cow in rng.sample(["0042", "Bärbel", "A-7", "419", "no. 5"], rng.randint(1, 3)):
        for day in range(rng.randint(4, 7)):
            values[cow, day, None] = round(rng.uniform(0.1, 9), 2)
            values |= {
                (cow, day, f"F{k}"): round(rng.uniform(5, 7) + (3 - k) * day, 1)
                for k in (1, 2, 3)
                if day == 0 or rng.random() < 0.8
            }
    return values


def tables_of(values, rng, is_text):
    """{name: rows} in one of the layouts."""
    style = rng.choice([str, str.upper, str.lower])
    cow, follicle = (
        style(rng.choice(["Cow", "Animal ID", "Kuh", "cow_id"])),
        style(rng.choice(["Follicle", "Follikel"])),
    )
    (mm, per_mm), (pg, per_pg) = (
        rng.choice([("mm", 1), ("cm", 0.1)]),
        rng.choice([("pg/ml", 1), ("ng/L", 1), ("pmol/l", 3.671)]),
    )
    size, e2 = (
        f"{style(rng.choice(['Diameter', 'Durchmesser']))} ({mm})",
        f"{style(rng.choice(['E2', 'Östradiol']))} [{pg}]",
    )
    spelling = rng.choice([None, "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%d/%m/%y %H:%M"])
    time, comma, blank = (
        style("Date" if spelling else "Day"),
        is_text and rng.random() < 0.5,
        rng.choice(["", "NA", "-", "."]),
    )

    def when(day):
        date = FIRST_DATE + datetime.timedelta(day)
        return day if spelling is None else date.strftime(spelling)

    def cell(*key):
        if key not in values:
            return blank
        value = round(values[key] * (per_mm if key[2] else per_pg), 8)
        return str(value).replace(".", ",") if comma else value

    visits, names = sorted({key[:2] for key in values}), ("F1", "F2", "F3")
    hormones = [
        [cow, time, e2, "P4 (ng/ml)"],
        *([c, when(d), cell(c, d, None), 2] for c, d in visits),
    ]
    layout = rng.choice(["long", "repeated", "wide", "by day"])
    if layout == "long":
        scans = [
            [cow, time, follicle, size],
            *([c, when(d), f, cell(c, d, f)] for c, d in visits for f in names),
        ]
        return {"scans": scans, "hormones": hormones}
    if layout == "repeated":
        body = (
            [c, when(d), f, cell(c, d, f), cell(c, d, None), "fine, calm"]
            for c, d in visits
            for f in names
        )
        return {"scans": [[cow, time, follicle, size, e2, "Notes"], *body]}
    if layout == "wide":
        body = ([c, when(d), *(cell(c, d, f) for f in (*names, None)), 21] for c, d in visits)
        return {"scans": [[cow, time, *(f"{f} ({mm})" for f in names), e2, "CL (mm)"], *body]}
    body = ([c, f, *(cell(c, d, f) for d in range(7))] for c in dict(visits) for f in names)
    return {
        "scans": [[cow, follicle, *(f"{when(d)} ({mm})" for d in range(7))], *body],
        "hormones": hormones,
    }


def disarranged(rows, rng):
    header, *body = rows
    if rng.random() < 0.5:
        rng.shuffle(body)
    else:
        body = [
            ["" if k and row[0] == body[k - 1][0] else row[0], *row[1:]]
            for k, row in enumerate(body)
        ]
    body.insert(rng.randrange(len(body)), [""] * len(header))
    return [["Spring herd"], [], header, *body] if rng.random() < 0.5 else [header, *body]


def write(tables, kind, folder, rng):
    if kind == "csv":
        encoding, dialect = (
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
            {"delimiter": rng.choice(",;\t|")},
        )
        for name, rows in tables.items():
            with (folder / f"{name}.csv").open("w", encoding=encoding, newline="") as file:
                csv.writer(
                    file, lineterminator=rng.choice(["\n", "\r\n", "\r"]), **dialect
                ).writerows(rows)
    elif kind == "xls":
        book = xlwt.Workbook()
        for name, rows in tables.items():
            sheet = book.add_sheet(name)
            for r, row in enumerate(rows):
                for c, value in enumerate(row):
                    sheet.write(r, c, value)
        book.save(folder / "herd.xls")
    else:
        with pd.ExcelWriter(folder / f"herd.{kind}") as book:
            for name, rows in tables.items():
                pd.DataFrame(map(dict, map(enumerate, rows)), dtype=object).to_excel(
                    book, sheet_name=name, header=False, index=False
                )


@pytest.mark.parametrize("seed", range(120))
def test_a_herd_reads_back(seed, tmp_path):
    rng = random.Random(seed)
    values, kind = random_herd(rng), rng.choice(["csv", "csv", "csv", "xlsx", "xls", "ods"])
    write(
        {
            name: disarranged(rows, rng)
            for name, rows in tables_of(values, rng, kind == "csv").items()
        },
        kind,
        tmp_path,
        rng,
    )
    herd = fj.read(list(tmp_path.iterdir()))
    found = {
        (cow.name, row.day, row.follicle): row.value
        for cow in herd.values()
        for row in cow.measurements
    }
    assert found == pytest.approx(values)


def test_a_file_per_follicle(tmp_path):
    for name, size in (("Blue", 6), ("Red", 5)):
        (tmp_path / f"Cow7-{name}Curve.csv").write_text(f"Days,Diameter\n1, {size}\n")
    (tmp_path / "blood.csv").write_text("Days,E2\n1,0.5\n")
    cow = fj.read(*tmp_path.iterdir())["Cow7"]
    assert [row[:3] for row in cow.measurements] == [(1, "Blue", 6), (1, "Red", 5), (1, None, 0.5)]


def lab_layout(values, rng):
    """Rows in one of the layouts with titles or two header rows, and perhaps with headers that are not known."""
    cows, names = sorted({key[0] for key in values}), ("F1", "F2", "F3")
    animal = rng.choice(["Mare", "Ewe", "Vaca", "Vache", "Stute", "Donor ID", "Subj.", "Bestia"])
    time, per_day = rng.choice(
        [
            ("Day", 1),
            ("Jour", 1),
            ("Hours after PGF", 24),
            ("Time (h)", 24),
            ("Time", 24),
            ("When", 1),
        ]
    )
    heads = [
        rng.choice([name, f"Folículo {name[1]}", f"{name} (mm)", f"{name} mean"]) for name in names
    ]
    heads[1] = rng.choice([heads[1]] * 5 + ["Runner-up"])

    def scans(cow):
        days = sorted({day for own, day, _ in values if own == cow})
        return [
            [day * per_day, *(values.get((cow, day, name), "") for name in (*names, None))]
            for day in days
        ]

    layout = rng.choice(["plain", "stacked", "side by side", "two rows", "by ovary", "replicates"])
    rows = [[cow, *scan] for cow in cows for scan in scans(cow)]
    if layout == "stacked":
        return [
            row
            for cow in cows
            for row in ([f"{animal}: {cow}"], [time, *heads, "E2"], *scans(cow), [])
        ]
    if layout == "side by side":
        body = [
            [
                day * per_day,
                *(values.get((cow, day, name), "") for cow in cows for name in (*names, None)),
            ]
            for day in range(7)
        ]
        return [
            ["", *(cell for cow in cows for cell in (f"{animal}: {cow}", "", "", ""))],
            [time, *[*heads, "E2"] * len(cows)],
            *body,
        ]
    if layout == "two rows":
        return [[animal, time, "Diameter (mm)", "", "", "E2"], ["", "", *heads, ""], *rows]
    if layout == "by ovary":
        return [[animal, time, "Left ovary", "", "Right ovary", "E2"], ["", "", *heads, ""], *rows]
    if layout == "replicates":
        return [
            [animal, time, *heads, "E2 rep 1", "E2 rep 2"],
            *([*row[:-1], row[-1] * 0.9, row[-1] * 1.1] for row in rows),
        ]
    extra, fill = rng.choice(
        [("Pen", "AB"), ("Echo", ["fine", "poor"]), ("BCS", [3.25, 3.5]), ("Foo", [512, 520])]
    )
    return [[animal, time, *heads, "E2", extra], *([*row, rng.choice(fill)] for row in rows)]


def test_lab_layouts_are_read_rightly_or_refused(tmp_path):
    refused, refused_known = 0, []
    for seed in range(300):
        rng = random.Random(seed)
        values, kind = random_herd(rng), rng.choice(["csv"] * 5 + ["xls"])
        rows = lab_layout(values, rng)
        write({"herd": rows}, kind, tmp_path, rng)
        try:
            herd = fj.read(tmp_path / f"herd.{kind}")
        except fj.InputError:
            refused += 1
            unknown = ("Subj.", "Bestia", "When", "Runner-up")
            if not any(
                cell == "Time" or str(cell).startswith(unknown) for row in rows for cell in row
            ):
                refused_known.append(seed)
            continue
        found = {
            (c.name, r.day, r.follicle and "F" + r.follicle.rstrip(" mean")[-1]): r.value
            for c in herd.values()
            for r in c.measurements
        }
        if (
            len({key[0] for key in values}) == 1
        ):  # one animal under an unknown header loses nothing but her name
            found = {(next(iter(values))[0], *key[1:]): value for key, value in found.items()}
        assert found == pytest.approx(values), seed
    assert 0 < refused < 300 and refused_known == []
