"""How the time to read a table grows with its columns, and how soon an endless line is refused.

python -m benchmarks many_columns [FEW MANY]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import xmed
from xmed._cli.inputs import loaded_cohort

NAMES = {"subject": "id", "time": "day"}


def seconds(work: Callable[[], object]) -> tuple[float, float]:
    """By the clock, and of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - clock, time.process_time() - cpu


def in_memory(path: Path) -> None:
    with loaded_cohort(str(path), NAMES, (), ()):
        pass


def timings(columns: int, folder: Path) -> dict[str, tuple[float, float]]:
    """For a panel of 100 rows."""
    values = np.random.default_rng(0).normal(size=(100, columns)).round(4)
    ids = pd.DataFrame({"id": np.arange(100) // 4, "day": np.arange(100) % 4})
    table = pd.concat([ids, pd.DataFrame(values).add_prefix("protein")], axis=1)
    table.to_csv(text := folder / "panel.csv", index=False)
    table.to_parquet(parquet := folder / "panel.parquet")
    named = list(table.columns[2:])
    outcomes = named[: columns // 2]
    visits = [f"{name}_{visit}" for name in outcomes for visit in ("bl", "m06")]
    wide = pd.DataFrame(values, columns=visits)
    return {
        "Wide, two visits": seconds(lambda: xmed.from_dataframe(wide, wide=True, values=outcomes)),
        "DataFrame": seconds(lambda: xmed.from_dataframe(table, **NAMES)),
        "DataFrame, each named": seconds(lambda: xmed.from_dataframe(table, values=named, **NAMES)),
        "CSV": seconds(lambda: in_memory(text)),
        "Parquet": seconds(lambda: in_memory(parquet)),
        "CSV to a store": seconds(lambda: xmed.ingest(text, folder / f"{columns}.zarr", **NAMES)),
    }


def refuse(path: Path) -> None:
    with suppress(xmed.InputError):
        in_memory(path)
        raise AssertionError(f"{path} was read")


def main(few: int = 2_000, many: int = 20_000) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timings(10, folder)  # imports
        small, large = timings(few, folder), timings(many, folder)
        print(f"{'Seconds (of CPU)':24}{few:>16,}{many:>16,}{'ratio':>16}")
        for way in small:
            cells = (small[way], large[way], np.divide(large[way], small[way]))
            print(f"{way:24}" + "".join(f"{f'{a:.1f} ({b:.1f})':>16}" for a, b in cells))
        for what, piece in (("one cell", "x"), ("many cells", "ab,")):
            (path := folder / "line.csv").write_text(piece * (50_000_000 // len(piece)))
            clock, cpu = seconds(lambda path=path: refuse(path))
            print(f"A 50 MB line of {what} is refused in {clock:.2f} s ({cpu:.2f})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
