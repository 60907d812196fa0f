"""Ingest and screen a large panel and a large field on two workers of 2 GB.

python -m benchmarks array_scale [--share 0.1] [--only panel|field] [--no-screen] [--folder PATH]

The panel is 50,000 subjects x 3 visits x 3,000 proteins in double precision, in shuffled rows.
The field is 100 members x 50 times x 180 x 360 cells in single precision, with a chunk for each
map and three tenths land. Both are read from netCDF. --share keeps that share of the outcomes.
At full size, the file, its patches in scratch and the store need 11 GB of disk.
"""

import argparse
import resource
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from distributed import Client

import xmed
from benchmarks.common.measuring import show_machine


def write_panel(path: Path, share: float) -> dict[str, str]:
    rng, n_proteins = np.random.default_rng(0), round(3000 * share)
    subject, visit = np.divmod(rng.permutation(150_000), 3)
    along = {
        "id": subject,
        "time": visit,
        "arm": subject % 2,
        "age": rng.normal(size=50_000)[subject],
    }
    coords = {name: ("sample", values) for name, values in along.items()}
    xr.Dataset(coords={**coords, "protein": np.arange(n_proteins)}).to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        npx = file.createVariable("npx", "f8", ("sample", "protein"))
        for start in range(0, 150_000, 2000):
            npx[start : start + 2000] = rng.normal(size=(2000, n_proteins))
    return {"adjust": "age"}


def write_field(path: Path, share: float) -> dict[str, str]:
    rng, lat = np.random.default_rng(0), np.arange(round(180 * share)) - 89.5
    coords = {"member": np.arange(100), "time": np.arange(50), "lat": lat, "lon": np.arange(360)}
    xr.Dataset(coords={**coords, "arm": ("member", np.arange(100) % 2)}).to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        tas = file.createVariable("tas", "f4", tuple(coords), chunksizes=(1, 1, len(lat), 360))
        for member in range(100):
            maps = rng.standard_normal((50, len(lat), 360), np.float32)
            maps[..., :108] = np.nan
            tas[member] = maps
    return {}


def usage() -> tuple[float, float]:
    """This process's seconds of CPU, and its peak memory in GB (on Linux)."""
    return time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


@contextmanager
def measured(client: Client, what: str) -> Iterator[None]:
    start, before = time.perf_counter(), {"client": usage(), **client.run(usage)}
    yield
    seconds, after = time.perf_counter() - start, {"client": usage(), **client.run(usage)}
    assert before.keys() == after.keys(), "A worker was restarted."
    cpu = sum(after[name][0] - before[name][0] for name in after)
    own, *workers = (peak for _, peak in after.values())
    print(
        f"{what:<32}{seconds:7.1f} s ({cpu:.1f} of CPU); peak so far {max(workers):.2f} GB on a "
        f"worker, {own:.2f} GB on the client",
        flush=True,
    )


def main() -> None:
    writers = {"panel": write_panel, "field": write_field}
    parser = argparse.ArgumentParser()
    parser.add_argument("--share", type=float, default=1)
    parser.add_argument("--only", choices=list(writers))
    parser.add_argument("--no-screen", action="store_true")
    parser.add_argument("--folder")
    given = parser.parse_args()
    show_machine()
    warnings.simplefilter("ignore", xmed.XmedWarning)
    for kind in [given.only] if given.only else writers:
        with (
            tempfile.TemporaryDirectory(dir=given.folder) as folder,
            xmed.set_options(scratch=folder),
            Client(
                n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None
            ) as client,
        ):
            options = writers[kind](path := Path(folder, "source.nc"), given.share)
            with measured(client, f"Ingest the {kind}"):
                cohort = xmed.ingest(
                    path, Path(folder, "store.zarr"), covariates=["arm", *options.values()]
                )
            if not given.no_screen:
                with measured(client, f"Screen the {kind}"):
                    found = xmed.screen(cohort, group="arm", method="score", **options)
                pvalues = found["pvalue"]
                print(f"{pvalues.size:,} cells, {int(pvalues.count()):,} tested, ", end="")
                print(f"{float((pvalues < 0.05).sum() / pvalues.count()):.3f} of them under 0.05\n")


if __name__ == "__main__":
    main()
