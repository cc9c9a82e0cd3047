"""How reading grows with the size of a sheet, beside Python's own CSV parser."""

import csv
import tempfile
from pathlib import Path

import follijax as fj
from benchmarks.speed.timing import race

LAYOUTS = {
    "long": (
        "cow,day,follicle,diameter\n",
        lambda cow, day: "".join(f"{cow},{day},F{k},{5 + day / k / 2:.1f}\n" for k in range(1, 6)),
    ),
    "wide": (
        "Cow,Date,F1,F2,F3,F4,E2\n",
        lambda cow, day: f"{cow},2025-03-{day + 1:02d},{5 + day / 2},6,5.5,4.2,0.{day}\n",
    ),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, rows) in LAYOUTS.items():
            paths = [Path(folder) / f"{cows}.csv" for cows in (200, 2000)]
            for path in paths:
                path.write_text(
                    header
                    + "".join(rows(cow, day) for cow in range(int(path.stem)) for day in range(20))
                )
            small, large, parsing = race(
                *(lambda path=path: len(fj.read(path)) for path in paths),
                lambda path=paths[1]: len(list(csv.reader(path.read_text().splitlines()))),
                rounds=3,
            )
            print(
                f"{name}: 200,000 values take {large:.2f} s, "
                f"{large / small:.1f}x a tenth of them and {large / parsing:.0f}x bare parsing"
            )
