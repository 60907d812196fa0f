"""A large panel and a large field, each ingested from zarr and screened on two 2 GB workers.

python -m benchmarks panel_scale [panel|field] [--share 1] [--method score]

The panel has 50,000 subjects, three visits and 3,000 outcomes. The field has 100 members, 50 times
and 64,800 cells, of which three in ten are land. Each runs with a tenth of its outcomes and then
with all; --share (0.5, say) scales both down. The panel needs 4 GB of disk.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xmed
from benchmarks.common.measuring import show, show_machine
from benchmarks.speed.med_scale import in_own_process, peak_memory, workers


def noise(shape: tuple[int, ...], chunks: tuple[int, ...]) -> da.Array:
    return da.random.default_rng(0).standard_normal(shape, chunks=chunks, dtype=np.float32)


def panel(share: float) -> xr.Dataset:
    """On (sample, protein). One protein in a hundred is shifted."""
    n_subjects, n_proteins = 50_000, round(3000 * share)
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(3)
    samples = {
        "subject": subject,
        "time": np.tile([0.0, 1.0, 2.0], n_subjects) + rng.uniform(0, 1, len(subject)),
        "group": subject % 2,
        "age": rng.normal(60, 10, n_subjects)[subject],
    }
    coords = {name: ("sample", each) for name, each in samples.items()}
    coords["protein"] = ("protein", np.arange(n_proteins))
    values = noise((len(subject), n_proteins), (15_000, 300))
    made = xr.Dataset({"y": (("sample", "protein"), values)}, coords)
    return made.assign(
        y=made.y.where(made.protein % 100 > 0, made.y + made.group.astype("f4") / 10)
    )


def field(share: float) -> xr.Dataset:
    """On (member, time, lat, lon), a chunk for each member. The tropics are shifted."""
    rng, lat = np.random.default_rng(0), np.linspace(-89.5, 89.5, round(180 * share))
    coords = {"subject": np.arange(100), "time": np.arange(50.0), "lat": lat, "lon": np.arange(360)}
    values = noise((100, 50, len(lat), 360), (1, -1, -1, -1))
    made = xr.Dataset({"y": (list(coords), values)}, coords)
    made.coords.update({"group": made.subject % 2, "age": ("subject", rng.normal(size=100))})
    shift = (made.group * (abs(made.lat) < 5)).astype("f4") / 5
    return made.assign(y=(made.y + shift).where(made.lon % 10 >= 3))


def write_source(name: str, share: float, path: Path) -> None:
    {"panel": panel, "field": field}[name](share).to_zarr(path, consolidated=False)


def ingest_and_screen(folder: Path, method: str) -> float:
    warnings.simplefilter("ignore", xmed.XmedWarning)
    options = {"group": "group", "method": method, "adjust": "age"}
    with workers(2) as client:
        start = time.perf_counter()
        names = {"subject": "subject", "time": "time", "covariates": ["group", "age"]}
        cohort = xmed.ingest(folder / "source.zarr", folder / "cohort.zarr", values="y", **names)
        ingested = time.perf_counter()
        found = xmed.screen(cohort, **options)
        stop = time.perf_counter()
        show(f"{cohort.sizes['obs']:,} readings of {found.pvalue.size:,} outcomes", "")
        show("  ingest", f"{ingested - start:.1f} s")
        show("  screen", f"{stop - ingested:.1f} s")
        show("  tested; found", f"{found.pvalue.count():,}; {(found.pvalue_bh <= 0.05).sum():,}")
        memory = max(client.run(peak_memory).values())
        show("  workers' peak memory", f"{memory:.2f} GB", "target: 2")
        show("  client's peak memory", f"{peak_memory():.2f} GB")
    return stop - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("name", nargs="?", choices=["panel", "field"])
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--method", choices=["score", "estimate"], default="score")
    given = parser.parse_args()
    show_machine()
    for name in [given.name] if given.name else ["panel", "field"]:
        seconds = []
        for share in (given.share / 10, given.share):
            with tempfile.TemporaryDirectory() as folder:
                in_own_process(write_source, name, share, Path(folder) / "source.zarr")
                seconds.append(in_own_process(ingest_and_screen, Path(folder), given.method))
        ratio = f"{seconds[1] / seconds[0]:.1f}"
        show(f"{name}: time for ten times the outcomes", ratio, "target: at most 12")
