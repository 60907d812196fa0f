"""Ingest and analyse on workers that dask-jobqueue asks SLURM for. See submit.sbatch.

Needs `pip install ".[slurm]"`, and a work folder that every node can see.
"""

import argparse
from functools import partial
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import xmed


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", help="a file, folder or quoted glob")
    parser.add_argument("work", type=Path, help="for the store, scratch, checkpoint and result")
    for column, default in (
        ("subject", "id"),
        ("time", "time"),
        ("value", "value"),
        ("group", "group"),
    ):
        parser.add_argument(f"--{column}", default=default)
    parser.add_argument("--method", choices=["med", "score", "estimate"], default="med")
    parser.add_argument("--adjust", action="append", default=[], help="a covariate; repeatable")
    parser.add_argument("--resamples", type=int, default=999)
    parser.add_argument("--jobs", type=int, default=4, help="the most at once")
    parser.add_argument("--cores", type=int, default=8, help="in each job")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--interface", help="the network between nodes, such as ib0")
    parser.add_argument("--print-job-script", action="store_true", help="and submit nothing")
    return parser.parse_args()


def make_cluster(given: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        job_name="xmed-worker",
        cores=given.cores,
        processes=given.cores,  # reading files holds the GIL, so processes beat threads
        memory=f"{2 * given.cores}GB",
        walltime=given.walltime,
        queue=given.queue,
        interface=given.interface,
        log_directory=str(given.work.resolve() / "logs"),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )


def analyse(given: argparse.Namespace) -> xmed.Result | xmed.ScoreResult | xmed.EstimateResult:
    store = given.work / "cohort.zarr"
    if not store.exists():  # a store appears only once it is whole
        columns = {"subject": given.subject, "time": given.time, "values": given.value}
        covariates = [given.group, *(name for name in given.adjust if name != "baseline")]
        xmed.ingest(given.files, store, covariates=covariates, **columns)
    resampling = {"n_resamples": given.resamples, "checkpoint": given.work / "checkpoint"}
    method = {
        "med": partial(xmed.med_test, **resampling),
        "score": xmed.score_test,
        "estimate": xmed.estimate,
    }[given.method]
    return method(xmed.open_cohort(store), given.value, given.group, adjust=given.adjust or None)


def main() -> None:
    given = parse_arguments()
    given.work.mkdir(parents=True, exist_ok=True)
    with make_cluster(given) as cluster:
        if given.print_job_script:
            print(cluster.job_script())
            return
        # Work starts with the first job that the queue lets in, and later ones join it.
        cluster.adapt(maximum_jobs=given.jobs, wait_count=60)
        with Client(cluster), xmed.set_options(scratch=given.work, progress=True):
            result = analyse(given)
    print(result)
    result.save(given.work / "result.zarr")


if __name__ == "__main__":
    main()
