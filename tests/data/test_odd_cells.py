"""One odd cell gets a warning, and no animal is given another's group."""

import zipfile

import pandas as pd
import pytest

import follijax as fj


def scans(odd):
    rows = [
        (cow, day, 9.1 if odd(cow, day) else 4.3 + 1.4 * day)
        for cow in range(8)
        for day in range(8)
    ]
    return pd.DataFrame(rows, columns=["cow", "day", "F1"])


def test_a_lone_odd_value_is_named_on_the_page(cli, tmp_path):
    scans(lambda cow, day: (cow, day) == (3, 1)).to_csv(tmp_path / "scans.csv", index=False)
    status, _, errors = cli("describe", tmp_path / "scans.csv", "--out", tmp_path / "out")
    assert (
        status == 0
        and "row 27" in errors
        and "row 27" in (tmp_path / "out/index.html").read_text(encoding="utf-8")
    )


def test_a_lone_code_for_a_missing_value_is_named():
    herd = fj.read(
        scans(lambda cow, day: False).assign(
            E2=lambda table: table.day.where(table.index != 5, 999) + 0.0
        )
    )
    assert any("999" in text for text in herd.warnings)


def test_the_same_jump_in_every_animal_is_refused():
    with pytest.raises(fj.InputError, match="doubles"):
        fj.read(scans(lambda cow, day: day == 1))


@pytest.mark.parametrize("blank", ["-", "NA", None])
def test_an_animal_does_not_inherit_a_group(blank):
    groups = dict(zip("ABCD", ["low", blank, "high", "high"], strict=True))
    rows = [(cow, group, day, 4.0 + day) for cow, group in groups.items() for day in range(4)]
    herd = fj.read(pd.DataFrame(rows, columns=["cow", "treatment", "day", "F1"]))
    assert herd["A"].group == "low" and herd["B"].group != "low"


def test_a_sheet_without_a_measurement_is_an_error():
    with pytest.raises(fj.InputError):
        fj.read(pd.DataFrame({"cow": ["A", "A"], "day": [0, 1], "F1": [None, None]}))


def test_an_uncomputed_formula_is_found_where_tags_have_a_prefix(tmp_path):
    schemas = "http://schemas.openxmlformats.org"
    main, kind = (
        f"{schemas}/spreadsheetml/2006/main",
        f"{schemas}/officeDocument/2006/relationships",
    )
    heading = '<x:c r="{}1" t="inlineStr"><x:is><x:t>{}</x:t></x:is></x:c>'
    rows = f'<x:row r="1">{heading.format("A", "day")}{heading.format("B", "F1")}</x:row>'
    for r in range(2, 7):
        size = "<x:f>B3+1</x:f>" if r == 4 else f"<x:v>{r + 3}</x:v>"
        rows += (
            f'<x:row r="{r}"><x:c r="A{r}"><x:v>{r}</x:v></x:c><x:c r="B{r}">{size}</x:c></x:row>'
        )
    link = f'<Relationships xmlns="{schemas}/package/2006/relationships">'
    link += f'<Relationship Id="r1" Type="{kind}/%s" Target="%s"/></Relationships>'
    sheets = '<sheets><sheet name="S" sheetId="1" r:id="r1"/></sheets>'
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("_rels/.rels", link % ("officeDocument", "xl/workbook.xml"))
        archive.writestr(
            "xl/_rels/workbook.xml.rels", link % ("worksheet", "worksheets/sheet1.xml")
        )
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns="{main}" xmlns:r="{kind}">{sheets}</workbook>'
        )
        sheet = f'<x:worksheet xmlns:x="{main}"><x:sheetData>{rows}</x:sheetData></x:worksheet>'
        archive.writestr("xl/worksheets/sheet1.xml", sheet)
    with pytest.raises(fj.InputError, match="formula"):
        fj.read(tmp_path / "a.xlsx")
