import dataclasses
import functools
import hashlib
import http.server
import io
import runpy
import threading
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import follijax as fj
from follijax.data import datasets
from follijax.data.cow import tidy_csv
from follijax.data.reading.limits import _xlsx_area

ROOT = Path(__file__).parents[2]
INPUTS = sorted((ROOT / "tests/inputs").iterdir())


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "scans.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return fj.read(tmp_path / "scans.csv", **options)

    return from_text


def rows(herd):
    return [tuple(row)[:3] for cow in herd.values() for row in cow.measurements]


@pytest.mark.parametrize("path", INPUTS, ids=lambda path: path.name)
def test_each_sample_holds_the_same_cow_and_survives_check(path, read):
    herd, expected = fj.read(path), pd.read_csv(ROOT / "tests/inputs/long.csv")
    table = herd.table().query("not below_limit").replace({"L1": "F1", "R1": "F2", "L2": "F3"})
    table = table.sort_values(["day", "follicle"], ignore_index=True)[list(expected)]
    pd.testing.assert_frame_equal(
        table,
        expected.sort_values(["day", "follicle"], ignore_index=True),
        check_dtype=False,
        atol=2e-5,
    )
    assert (
        read(tidy_csv(herd))["A1"]
        == dataclasses.replace(herd["A1"], species=None)
        == fj.read(herd.table())["A1"]
    )


def test_marks_in_cells(read):
    cow = read(
        "Day;F1;F2;F3;E2\n0;<5;ND;0;< 0,2\n1;6 mm;0,7cm;7x8;3.671 "
        "pmol/l\n2;OV;n/a;.;0\n3;ND;-;NA;\n"
    )["scans"]
    assert cow.measurements == (
        (0, "F1", 5, True, False),
        (0, "F2", None, True, False),
        (0, "F3", None, True, False),
        (1, "F1", 6, False, False),
        (1, "F2", 7, False, False),
        (1, "F3", 7.5, False, False),
        (2, "F1", None, False, True),
        (0, None, 0.2, True, False),
        (1, None, 1, False, False),
        (2, None, 0, False, False),
    )


@pytest.mark.parametrize(
    "text",
    [
        '"","cow","day","F1"\n"1","a",0,6\n"2","a",1,7\n',
        '"cow" "day" "F1"\n"1" "a" 0 6\n"2" "a" 1 7\n',
        "# by hand\ncow|day|F1|CL (mm)|P4\na|0|6|20|3\n\n# rescanned\n|1|7|21|4\nTotal|1|13||\n",
        "sep=;\rKuh;Tag;F1\r;;(cm)\ra;0;0,6\rKuh;Tag;F1\ra;1;0,7\r",
        "Animal ID,Follicle,Day 0,Day 1\na,F1,6,7\na,CL,20,21\n",
        "cow,hours,follicle,length,width\na,0,F1,5,7\na,24,F1,7,\n",
        "cow,date,time,F1 long,F1 short\na,2025-04-03,00:00,7,5\na,2025-04-04,12:00 AM,8,6\n",
        'cow,date,F1\na,"Thu, 3 April 2025",6\na,"Apr 4th, 2025",7\n',
        "cow,time_hours,F1_mm\na,0,6\n#a,12,9\na,24,7\n",
        "cow,date,F1\na,2025-04-03T02:00+02:00,6\na,2025-04-03T23:00-01:00,7\n",
        "cow,date,F1\na,45750,6\na,20250404,7\n",
        "cow,day,follicle,diameter,unit\na,0,F1,0.6,cm\na,1,F1,7,mm\n",
    ],
)
def test_ways_to_write_two_scans(read, text):
    assert rows(herd := read(text)) == [(0, "F1", 6), (1, "F1", 7)] and list(herd) == ["a"]


def test_other_columns_are_listed_and_can_be_named(read):
    text = "Nr,When,Blue,Green,CL (mm),Notes\n0042,0,0.6,5,20,x\n"
    with pytest.raises(fj.InputError, match="--column"):
        read(text)
    herd = read(
        text, columns={"Nr": "cow", "when": "day", "Blue": "diameter cm", "Green": "diameter"}
    )
    assert rows(herd) == [(0, "Blue", 6), (0, "Green", 5)] and list(herd) == ["0042"]
    assert "corpus_luteum in mm: 'CL (mm)'; ignored: 'Notes'" in " ".join(herd.notes)


def test_odd_names_are_names_and_a_date_lends_its_time_of_day(read):
    herd = read("cow,day,date,F1\n#B,3,2025-04-03 06:00,6\nNone,3,2025-04-03 18:00,7\n")
    assert list(herd) == ["#B", "None"] and rows(herd) == [(3.25, "F1", 6), (3.75, "F1", 7)]


def test_the_order_of_day_and_month(read):
    def days(first, second, **options):
        return [day for day, *_ in rows(read(f"date,F1\n{first},6\n{second},7\n", **options))]

    assert days("03/04/2025", "05/04/2025") == days("04/03/2025", "04/05/2025") == [0, 2]
    assert days("30.4.25 06:00", "1.5.25 18:00") == [0.25, 1.75]
    assert days("01/02/2025", "03/04/2025", date_order="mdy") == [0, 61]
    with pytest.raises(fj.InputError, match=r"row 2, column 'date'.*--date-order"):
        days("01/02/2025", "03/04/2025")


def test_waves_are_separate_cows_and_share_a_hormone_file(tmp_path):
    (tmp_path / "a.csv").write_text("cow,wave,day,F1\nA,1,0,6\n,,1,7\n,2,10,5\n")
    (tmp_path / "b.csv").write_text("cow,day,estradiol\nA,0.5,1\nA,11,2\n")
    herd = fj.read(tmp_path / "a.csv", tmp_path / "b.csv")
    assert list(herd) == ["A wave 1", "A wave 2"]
    assert rows(herd) == [(0, "F1", 6), (1, "F1", 7), (0.5, None, 1), (10, "F1", 5), (11, None, 2)]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Müller", "cp1252"), ("Зорька большая", "cp1251"), ("牛", "utf-16-le")]
)
def test_encodings(read, name, encoding):
    assert list(read(f"cow,day,F1\n{name},0,6\n{name},1,7\n".encode(encoding))) == [name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,F1\n0,-6\n", "scans.csv, row 2, column 'F1': '-6' is negative"),
        ("day,F1\n0,6\n1,inf\n", "row 3, column 'F1'.*finite"),
        ("day,F1\n0,1e999\n", "finite"),
        ("day,F1\n0,big\n", "row 2, column 'F1': 'big' is not a number"),
        ("day,F1\nsoon,6\n", "row 2, column 'day'"),
        ("day,F1\n0,6\n,7\n", "row 3, column 'day': the time is missing"),
        ("day,F1\n0,6\n0,7\n", "row 3, column 'F1'.*two different values.*row 2"),
        ("day,F1\n0,OV\n1,7\n", "after it ovulated"),
        ("day,F1\n0,6,2\n", "row 2: 3 cells"),
        ('day,F1,notes\n0,6,"oops\n1,7,\n', "quotation"),
        ("day,F1\n0,0.6\n1,1.2\n", "row 3, column 'F1'.*implausible"),
        ("day,F1 (cm)\n0,14\n", "140 mm.*implausible"),
        ("day,F1 (inch)\n0,14\n", "'inch' is not a unit"),
        ("day,E2 (ng/ml)\n0,4\n", "implausible"),
        ("day,F1\n0,6\n2025-04-03,7\n", "both dates and day numbers"),
        ("date,F1\n2025-02-30,7\n", "calendar"),
        ("day,F1,F1\n0,6,7\n", "both headed"),
        ("day,F1\n", "no measurements"),
        ("", "empty"),
        (b"PK\x03\x04 no workbook", "damaged"),
        ("day,follicle,diameter\n" + "".join(f"0,F{k},6\n" for k in range(201)), "200 follicles"),
        ("cow,day,F1\n" + "".join(f"{k},0,6\n" for k in range(10_001)), "10,000 cows"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mistakes_are_located(read, text, message):
    with pytest.raises(fj.InputError, match=message):
        read(text)


def workbook(**cells):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for place, value in ({"A1": "day", "B1": "F1", "A2": 0, "B2": 6} | cells).items():
        book.active[place] = value
    book.save(content)
    return content


def test_an_error_in_a_workbook_is_not_taken_for_a_blank(read):
    with pytest.raises(fj.InputError, match="row 3, column 'F1': '#DIV/0!'"):
        read(workbook(A3=1, B3="#DIV/0!").getvalue())


def test_oversized_input_is_refused(read):
    swollen, repeated = workbook(), io.BytesIO()
    with zipfile.ZipFile(swollen, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 60_000_000)
    with zipfile.ZipFile(repeated, "w") as archive:
        row = '<table:table-row table:number-rows-repeated="999999">'
        archive.writestr(
            "content.xml",
            f'{row}<table:table-cell table:number-columns-repeated="999" office:value="1"/>',
        )
    for content, message in (
        (b"," * 51_000_000, "51 MB"),
        (swollen.getvalue(), "expands to 60 MB"),
        (workbook(XFD1048576=1).getvalue(), "stray cells"),
        (repeated.getvalue(), "stray cells"),
    ):
        with pytest.raises(fj.InputError, match=message):
            read(content)


def test_both_copies_of_the_simulated_cow_come_from_its_script():
    made = runpy.run_path(str(ROOT / "data/make_simulated_cow.py"))["simulated_csv"]()
    assert (
        made
        == (ROOT / "data/simulated-cow.csv").read_text()
        == datasets.DATASETS["simulated-cow"].files()[0].read_text()
    )


def test_downloading_checking_and_caching(tmp_path, monkeypatch):
    served, content = tmp_path / "served", b"Days,Diameter\n0,6\n"
    served.mkdir()
    for name in ("one.csv", "two.csv"):
        (served / name).write_bytes(content)
    checksums = {"one.csv": hashlib.sha256(content).hexdigest()}
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.delenv("FOLLIJAX_DATA", raising=False)
    monkeypatch.setenv("FOLLIJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        assert datasets.fetch(url, checksums)[0].read_bytes() == content
        with pytest.raises(fj.InputError, match="checksum did not match"):
            datasets.fetch(url, {"two.csv": "0" * 64})
        with pytest.raises(fj.InputError, match=r"download failed.*set FOLLIJAX_DATA"):
            datasets.fetch(url, {"absent.csv": "0" * 64})
        server.shutdown()
    assert datasets.fetch(url, checksums)[0].read_bytes() == content  # from the cache
    monkeypatch.setenv("FOLLIJAX_DATA", str(served))
    assert datasets.fetch(url, checksums) == [served / "one.csv"]
    for wanted, message in (
        ({"two.csv": "0" * 64}, "wrong checksum"),
        ({"absent.csv": ""}, "lacks absent.csv"),
    ):
        with pytest.raises(fj.InputError, match=message):
            datasets.fetch(url, wanted)


def test_a_download_is_tried_again_after_a_server_error(tmp_path, monkeypatch):
    replies = [503, None, 200, 502, 502, 502, 404, 404, 404]

    class Flaky(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if status := replies.pop(0):  # Otherwise the connection is dropped.
                self.send_response(status)
                self.end_headers()

    monkeypatch.delenv("FOLLIJAX_DATA", raising=False)
    monkeypatch.setenv("FOLLIJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with http.server.HTTPServer(("127.0.0.1", 0), Flaky) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, empty = f"http://127.0.0.1:{server.server_port}/", hashlib.sha256().hexdigest()
        assert datasets.fetch(url, {"one.csv": empty})[0].read_bytes() == b""
        for status in (502, 404):
            with pytest.raises(fj.InputError, match=f"HTTP status {status}"):
                datasets.fetch(url, {"two.csv": empty})
        server.shutdown()


def test_a_far_off_column_counts_towards_a_workbooks_area():
    assert _xlsx_area(b'<c r="A1"/><c r="XFD1000"/>') == 16_384 * 1000
