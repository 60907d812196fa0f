"""Each method on a cluster of several hosts, with a worker lost and replaced, against one machine.

sudo python -m benchmarks across_hosts

The hosts are Linux network namespaces, joined by a bridge of their own and to nothing else. The
scheduler and each worker have one, and their own temporary and working folders. The source, the
store and scratch are on a local S3 server. It needs root, iproute2, and the extra `test`.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
from distributed import Client

import xmed
from benchmarks.common.ingest_data import write_shuffled_parquet
from benchmarks.common.measuring import show

HOSTS = ("client", "scheduler", "first", "second", "spare")
ADDRESSES = {host: f"10.77.0.{at}" for at, host in enumerate(HOSTS, 1)}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
ENVIRONMENT = {
    "FSSPEC_S3_ENDPOINT_URL": f"http://{ADDRESSES['client']}:5000",
    "AWS_ACCESS_KEY_ID": "made-up",
    "AWS_SECRET_ACCESS_KEY": "made-up",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "*",
    "no_proxy": "*",
    "PYTHONPATH": str(Path(__file__).parents[2]),
}
COLUMNS = {"subject": "id", "time": "time", "values": "value", "covariates": "group"}
METHODS = {
    "med_test": partial(xmed.med_test, rng=0),
    "score_test": xmed.score_test,
    "estimate": xmed.estimate,
}


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def lay_network(prefix: str, stack: ExitStack) -> None:
    hub = f"{prefix}client"
    for host in HOSTS:
        ip(f"netns add {prefix}{host}")
        stack.callback(ip, f"netns delete {prefix}{host}")
        if host == "client":
            ip(f"-n {hub} link add eth0 type bridge")
        else:
            ip(f"-n {hub} link add {host} type veth peer name eth0 netns {prefix}{host}")
            ip(f"-n {hub} link set {host} master eth0 up")
        ip(f"-n {prefix}{host} address add {ADDRESSES[host]}/24 dev eth0")
        ip(f"-n {prefix}{host} link set eth0 up")
        ip(f"-n {prefix}{host} link set lo up")


def start(prefix: str, stack: ExitStack, host: str, *module: str, log: Any = None) -> Any:
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    command = ["ip", "netns", "exec", prefix + host, sys.executable, "-m", *module]
    environment = os.environ | ENVIRONMENT | {"TMPDIR": folder}
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    stack.callback(lambda: (process.kill(), process.wait()))
    return process


def as_client(prefix: str, stack: ExitStack) -> bool:
    serve = partial(start, prefix, stack, log=subprocess.DEVNULL)

    def dask(host: str, *role: str) -> Any:
        return serve(host, "dask", *role, "--host", ADDRESSES[host], "--no-dashboard")

    serve("client", "moto.server", "-H", ADDRESSES["client"], "-p", "5000")
    dask("scheduler", "scheduler")
    worker = "worker", SCHEDULER, "--nthreads", "1", "--no-nanny"
    first, _ = dask("first", *worker), dask("second", *worker)
    write_shuffled_parquet("files", 200_000, 0)
    cohort = xmed.ingest("files", "cohort.zarr", **COLUMNS)
    expected = {name: method(cohort, "value", "group") for name, method in METHODS.items()}
    bucket = fsspec.filesystem("s3")
    bucket.mkdir("study")
    bucket.put("files", "study/files", recursive=True)

    def lose_a_worker() -> None:
        while not any("sweep" in str(keys) for keys in client.processing().values()):
            time.sleep(0.05)
        first.kill()
        dask("spare", *worker)

    with Client(SCHEDULER, timeout=60) as client, xmed.set_options(scratch="s3://study/scratch"):
        client.wait_for_workers(2)
        cohort, gaps = xmed.ingest("s3://study/files", "s3://study/cohort.zarr", **COLUMNS), []
        threading.Thread(target=lose_a_worker, daemon=True).start()
        for name, method in METHODS.items():
            found, alone = (
                r.to_dataset() for r in (method(cohort, "value", "group"), expected[name])
            )
            numbers = [
                key for key, each in alone.items() if each.dtype.kind == "f" and each.count()
            ]
            gap = max(
                abs(found[k] - alone[k]).max() / (abs(alone[k]).max() + 1e-12) for k in numbers
            )
            show(f"{name}: the largest relative difference", f"{gap:.0e}", "target: 1e-6")
            gaps.append(gap)
            client.wait_for_workers(2)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    for address, count in done.items():
        show(f"tasks run by {address}", str(count))
    bucket.invalidate_cache()
    show("files left in scratch", str(len(bucket.find("study/scratch"))), "target: 0")
    return bool(np.max(gaps) < 1e-6 and first.poll() and min(done.values()))


if __name__ == "__main__":
    with ExitStack() as cleanup:
        if sys.argv[1:]:
            sys.exit(not as_client(sys.argv[1], cleanup))
        lay_network(name := f"xmed{os.getpid()}-", cleanup)
        sys.exit(start(name, cleanup, "client", "benchmarks.speed.across_hosts", name).wait())
