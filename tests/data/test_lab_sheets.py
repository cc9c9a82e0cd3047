"""Simulated sheets, as labs keep them.

Each is read rightly, or refused with its cause; none is misread.
"""

import collections
import io
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import follijax as fj

SHEETS = Path(__file__).parents[1] / "sheets"
REFUSALS = pd.read_csv(SHEETS / "expected/refusals.csv", dtype=str).set_index("file").message_names
DOMINANT, SECOND = [4.5, 6.1, 7.6, 9.0, 10.7, 12.2], [4.1, 5.6, 7.0, 8.0, 8.2, 7.9]
SCANS = list(zip(range(6), DOMINANT, SECOND, strict=True))


def series_of(rows):
    """Each cow's follicles and estradiol, whatever the follicles are called."""
    found = collections.defaultdict(list)
    for cow, day, follicle, value in rows:
        found[cow, follicle].append((round(day, 6), round(value, 6)))
    return sorted((cow, follicle is None, sorted(own)) for (cow, follicle), own in found.items())


def series_in(herd):
    return series_of(
        (cow.label, *row[:3])
        for cow in herd.values()
        for row in cow.measurements
        if row.is_measured
    )


@pytest.mark.parametrize("path", sorted(SHEETS.glob("*.*")), ids=lambda path: path.name)
def test_a_sheet_gives_its_table_or_its_refusal(path):
    if path.name in REFUSALS:
        with pytest.raises(fj.InputError) as refusal:
            fj.read(path)
        assert REFUSALS[path.name] in str(refusal.value).replace(str(path), "")
    else:
        table = pd.read_csv(SHEETS / "expected" / f"{path.stem}.csv", dtype={"cow": str})
        follicles = [name if isinstance(name, str) else None for name in table.follicle]
        herd = fj.read(path)
        assert series_in(herd) == series_of(
            zip(
                table.cow,
                table.day,
                follicles,
                table.diameter_mm.fillna(table.e2_pg_ml),
                strict=True,
            )
        )
        if "group" in table:
            assert {cow.name: cow.group for cow in herd.values()} == dict(
                zip(table.cow, table.group, strict=True)
            )


@pytest.mark.parametrize(
    ("name", "flags", "cows", "last_row"),
    [
        ("crossover-periods.csv", ["--column", "Period=period"], 2, "7101,8,F3"),
        ("hours-or-days.csv", ["--column", "Time=hours"], 1, "7101,4,F3"),
        ("cows-as-columns.csv", ["--column", "*=animal"], 3, "7103,8,F1"),
        ("list-or-decimal.csv", ["--column", "Follicles (mm)=list"], 1, "7101,"),
        ("unmarked-duplicates.csv", ["--replicates", "mean"], 1, "A,"),
        ("mare-in-cm.csv", ["--column", "LO=list cm", "--column", "RO=list cm"], 1, "M7,"),
        ("hidden-sheet.xlsx", ["--sheet", "old draft"], 1, "A,3,F2,1"),
    ],
)
def test_the_flag_that_a_message_gives_settles_it(cli, name, flags, cows, last_row):
    assert flags[0] in cli("check", SHEETS / name)[2]
    status, output, errors = cli("check", SHEETS / name, *flags)
    assert status == 0 and output.splitlines()[-1].startswith(last_row), errors
    assert (
        len(pd.read_csv(io.StringIO(output)).filter(["cow", "crossover_period"]).drop_duplicates())
        == cows
    )


def lines(template, scans=SCANS, **more):
    return "".join(
        template.format(d=d, a=a, b=b, date=d + 1, hour=12 * d, mean=(a + b) / 2, **more) + "\n"
        for d, a, b in scans
    )


def cows(*names, step=1.0, first=0.0):
    return series_of(
        (name, first + d * step, k, size)
        for name in names
        for d, *sizes in SCANS
        for k, size in enumerate(sizes)
    )


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for row in text.splitlines():
            sheet.append(row.split(","))
    book.save(content)
    return content.getvalue()


# A sheet, and what it holds. A text in place of that is what its refusal must name.
FURTHER = {
    "transposed": (
        "Cow 7\nDay,"
        + ",".join(map(str, range(6)))
        + f"\nF1,{','.join(map(str, DOMINANT))}\nF2,{','.join(map(str, SECOND))}\n",
        cows("7"),
    ),
    "three header rows": (
        ",Cow 1,,Cow 2,\n,Left,Right,Left,Right\nDay,F1,F1,F1,F1\n" + lines("{d},{a},{b},{a},{b}"),
        "F1",
    ),
    "the animal in each header": (
        "Day,Cow1 F1,Cow1 F2,Cow2 F1,Cow2 F2\n" + lines("{d},{a},{b},{a},{b}"),
        "Cow1 F1",
    ),
    "numbers that repeat between farms": (
        "Farm,Cow,Date,F1,F2\n"
        + lines("North,1,2025-03-0{date},{a},{b}")
        + lines("South,1,2025-03-2{date},{a},{b}"),
        "Farm",
    ),
    "Italian": ("Bovina;Giorno;Follicolo 1;Follicolo 2\n" + lines("7;{d};{a};{b}"), "Giorno"),
    "a follicle with a nickname": ("Cow,Day,F1,Runner-up\n" + lines("7,{d},{a},{b}"), "Runner-up"),
    "a follicle with a nickname, in whole mm": (
        "Cow,Day,F1,Runner-up\n" + lines("7,{d},{a},{b:.0f}"),
        "Runner-up",
    ),
    "areas beside diameters": (
        "Cow,Day,F1 (mm),F2 (mm),F1 area (mm2)\n" + lines("7,{d},{a},{b},{hour}"),
        cows("7"),
    ),
    "a mean of the follicles beside them": (
        "Cow,Day,F1,F2,Mean diameter\n" + lines("7,{d},{a},{b},{mean}"),
        cows("7"),
    ),
    "scan numbers and dates": (
        "Cow,Scan,Date,F1,F2\n" + lines("7,{date},2025-03-0{date},{a},{b}"),
        cows("7"),
    ),
    "footnote marks": ("Cow,Day,F1,F2\n" + lines("7,{d},{a}*,{b}"), "4.5*"),
    "ditto marks": (
        "Cow,Day,F1,F2\n"
        + lines("7,{d},{a},{b}", SCANS[:1])
        + lines("〃,{d},{a},{b}", SCANS[1:3])
        + lines("idem,{d},{a},{b}", SCANS[3:]),
        cows("7"),
    ),
    "a name alone above each block": (
        "Bella\nDate,F1,F2\n"
        + lines("2025-03-0{date},{a},{b}")
        + "Daisy\n"
        + lines("2025-03-1{date},{a},{b}"),
        "Daisy",
    ),
    "ovaries' own sizes": (
        "Cow,Day,Left ovary (mm),Right ovary (mm),F1,F2\n" + lines("7,{d},31.{d},28.{d},{a},{b}"),
        cows("7"),
    ),
    "only the ovaries' sizes": (
        "Cow,Day,Left ovary size (mm),Right ovary size (mm)\n" + lines("7,{d},31.{d},28.{d}"),
        "Left ovary size",
    ),
    "a row of group means below the cows": (
        "Cow,Day,F1,F2\n"
        + lines("7,{d},{a},{b}")
        + lines("8,{d},{a},{b}")
        + lines("Group mean,{d},{a},{b}"),
        cows("7", "8"),
    ),
    "a sheet for each period": (
        workbook(
            Spring="Cow,Date,F1,F2\n" + lines("7,2025-03-0{date},{a},{b}"),
            Summer="Cow,Date,F3,F4\n" + lines("7,2025-07-0{date},{a},{b}"),
        ),
        "days",
    ),
    "an unknown side": ("Cow,Day,Pos,Diameter\n" + lines("7,{d},li,{a}\n7,{d},re,{b}"), "Pos"),
    "one cow in two spellings": (
        "Cow,Day,F1,F2\n"
        + lines("Bella,{d},{a},{b}", SCANS[:3])
        + lines("bella,{d},{a},{b}", SCANS[3:]),
        "bella",
    ),
}
HANDLED = {
    "day with hour": (
        "Ewe,Day,Hour,F1,F2\n"
        + "".join(f"7,{d // 2},{12 * (d % 2)},{a},{b}\n" for d, a, b in SCANS),
        cows("7", step=0.5),
    ),
    "AM and PM": (
        "Doe,Day,Session,F1,F2\n"
        + "".join(f"7,{d // 2},{'AP'[d % 2]}M,{a},{b}\n" for d, a, b in SCANS),
        cows("7", step=0.5),
    ),
    "hours with minutes": (
        "Donor,Time,F1,F2\n" + lines("7,{hour}:00,{a},{b}"),
        cows("7", step=0.5),
    ),
    "Spanish": (
        "Yegua;Fecha;Folículo dominante;Folículo subordinado\n"
        + lines("7;{date} de ago de 2025;{a};{b}"),
        cows("7"),
    ),
    "German ranks": (
        "Stute;Tag;größter Follikel;zweitgrößter Follikel\n" + lines("7;{d};{a};{b}"),
        cows("7"),
    ),
    "over New Year": (
        "Patient,Date,F1,F2\n"
        + "".join(
            f"7,{date},{a},{b}\n"
            for date, (_, a, b) in zip(
                ("29 Dec", "30 Dec", "31 Dec", "1 Jan", "2 Jan", "3 Jan"), SCANS, strict=True
            )
        ),
        cows("7"),
    ),
    "over February": ("Cow,Date,F1\n7,28 Feb,5\n7,1 Mar,6\n", "Add the year"),
    "a blank first row": (
        "Cow,Date,F1,F2\n7,2025-02-28,,\n" + lines("7,2025-03-0{date},{a},{b}"),
        cows("7", first=1),
    ),
    "axes in a second row": (
        "Cow,Day,F1,,F2,\n,,long,short,long,short\n"
        + "".join(f"7,{d},{a + 1},{a - 1},{b},{b}\n" for d, a, b in SCANS),
        cows("7"),
    ),
    "numbers in a second row": (
        "Cow,Day,Follicle (mm),\n,,1,2\n" + lines("7,{d},{a},{b}"),
        cows("7"),
    ),
    "a corpus luteum in the upper row": (
        "Cow,Day,Follicles,,Corpus luteum,\n,,F1,F2,diameter,length\n"
        + lines("7,{d},{a},{b},20.5,22"),
        cows("7"),
    ),
    "whole tables side by side": (
        "Cow,Day,F1,F2,,Cow,Day,F1,F2\n" + lines("7,{d},{a},{b},,8,{d},{a},{b}"),
        cows("7", "8"),
    ),
    "a kind of structure": (
        "Cow,Day,ID,Type,Diameter\n"
        + lines("7,{d},A,Follicle,{a}\n7,{d},B,Follicle,{b}\n7,{d},C,CL,20"),
        cows("7"),
    ),
    "two animals under an unknown header": (
        "Bête,Day,F1,F2\n" + lines("7,{d},{a},{b}") + lines("8,{d},{b},{a}"),
        "Bête=cow",
    ),
    "two animals on following days": (
        "Bête,Date,F1,F2\n"
        + lines("A,2025-03-0{date},{a},{b}")
        + lines("B,2025-03-1{date},{a},{b}"),
        "Bête=cow",
    ),
    "a harmless unknown column": (
        "Cow,Day,Pen,F1,F2\n" + "".join(f"7,{d},{'AB'[d % 2]},{a},{b}\n" for d, a, b in SCANS),
        cows("7"),
    ),
    "counts by ovary": ("Cow,Day,LO,RO\n" + lines("7,{d},1{d},9"), "counts"),
    "scans under unknown headers in a second sheet": (
        workbook(
            A="Cow,Day,F1,F2\n" + lines("7,{d},{a},{b}"),
            B="Cow,Day,Big,Next\n" + lines("8,{d},{a},{b}"),
        ),
        "sheet 'B'",
    ),
    "an unreadable hormone": ("Cow,Day,F1,F2,P4\n" + lines("7,{d},{a},{b},haemolysed"), cows("7")),
}


@pytest.mark.parametrize("name", FURTHER | HANDLED)
def test_a_further_sheet(name, tmp_path):
    content, expected = (FURTHER | HANDLED)[name]
    (path := tmp_path / "scans").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    if isinstance(expected, str):
        with pytest.raises(fj.InputError) as refusal:
            fj.read(path)
        assert expected in str(refusal.value).replace(str(path), "")
    else:
        assert series_in(fj.read(path)) == expected


def test_groups_hormones_and_ablations_are_kept_and_survive_check(tmp_path, cli):
    scans = (
        "Cow,Day,F1,F2,P4 (nmol/l),FSH (ng/ml)\n7,0,5,4,3.18,<0.1\n7,1,ABL,5,,0.4\n7,1.5,,,6.36,\n"
    )
    (tmp_path / "study.xlsx").write_bytes(
        workbook(Scans=scans, Animals="Cow,Treatment,Weight\n7,eCG,512\n8,Control,480\n")
    )
    cow = fj.read(tmp_path / "study.xlsx")["7"]
    assert (cow.group, cow.ablated, cow.units) == (
        "eCG",
        ("F1",),
        {"progesterone": "ng/ml", "fsh": "ng/ml"},
    )
    assert cow.series == {
        "progesterone": ((0, 1, False), (1.5, 2, False)),
        "fsh": ((0, 0.1, True), (1, 0.4, False)),
    }
    (tmp_path / "tidy.csv").write_text(cli("check", tmp_path / "study.xlsx")[1])
    assert fj.read(tmp_path / "tidy.csv")["7"] == cow


def test_a_treatment_column_parts_a_crossover_and_not_a_diary(tmp_path):
    (path := tmp_path / "scans.csv").write_text(
        "Cow,Treatment,Day,F1,F2\n" + lines("7,A,{d},{a},{b}") + lines("7,B,{d},{a},{b}")
    )
    assert [(cow.name, cow.group) for cow in fj.read(path).values()] == [("7", "A"), ("7", "B")]
    path.write_text(
        "Cow,Treatment,Day,F1,F2\n"
        + lines("7,GnRH,{d},{a},{b}", SCANS[:3])
        + lines("7,PGF,{d},{a},{b}", SCANS[3:])
    )
    assert series_in(herd := fj.read(path)) == cows("7") and herd["7"].group is None


@pytest.mark.parametrize(
    ("kind", "named"),
    [
        ("xlsx", "never computed"),
        ("xls", "never computed"),
        ("ods", "never computed"),
        ("ods error", "#DIV/0!"),
    ],
)
def test_a_formula_without_a_result_is_not_a_blank(tmp_path, kind, named):
    path = tmp_path / f"scans.{kind.split()[0]}"
    if kind == "xlsx":
        path.write_bytes(workbook(S="Day,F1,F2\n0,5,4\n1,=B2+1,5\n"))
    elif kind == "xls":
        import xlwt

        book = xlwt.Workbook()
        sheet = book.add_sheet("S")
        for place, value in enumerate(["Day", "F1", 0, 5, 1, xlwt.Formula("B2+1")]):
            sheet.write(*divmod(place, 2), value)
        book.save(path)
    else:
        from odf import opendocument, table, text

        book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="S")
        for values in (["Day", "F1"], ["0", "5"], ["1"]):
            sheet.addElement(row := table.TableRow())
            for value in values:
                row.addElement(cell := table.TableCell(valuetype="string"))
                cell.addElement(text.P(text=value))
        row.addElement(
            cell := table.TableCell(
                formula="of:=1/0", **({"valuetype": "float", "value": 0} if "error" in kind else {})
            )
        )
        if "error" in kind:
            cell.addElement(text.P(text="#DIV/0!"))
        book.spreadsheet.addElement(sheet)
        book.save(path)
    with pytest.raises(fj.InputError, match=f"row 3, column 'F1'.*{named}"):
        fj.read(path)


def test_an_exponent_is_no_list_and_a_slip_in_a_name_is_no_second_cow():
    rows = [("7101", day, f"{size:.1e}") for day, *sizes in SCANS for size in sizes]
    (cow,) = fj.read(pd.DataFrame(rows, columns=["Cow", "Day", "Diameter (mm)"])).values()
    assert [row.value for row in cow.measurements if row.day == 0] == [4.5, 4.1]
    for slip in ("７１０１", "7101."):
        with pytest.raises(fj.InputError, match="may be one cow"):
            fj.read(pd.DataFrame({"Cow": [slip, *["7101"] * 5], "Day": range(6), "F1": DOMINANT}))
