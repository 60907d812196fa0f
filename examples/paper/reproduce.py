"""Reproduce the numerical studies of Zhu & Wang (2023). Needs `pip install ".[paper]"`.

python examples/paper/reproduce.py --strawberry Strawberry.csv
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
from applications import pbc, strawberry
from simulations import convergence, power_table, size_table

import xmed


def one_thread_each() -> None:
    dask.config.set(num_workers=1)
    warnings.simplefilter("ignore", xmed.XmedWarning)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument(
        "--strawberry",
        nargs="+",
        metavar="FILE",
        help="the UCR archive's Strawberry tables: a row for each spectrum, its class first",
    )
    arguments = parser.parse_args()
    with ProcessPoolExecutor(initializer=one_thread_each) as pool:
        for study in (size_table, power_table, convergence):
            print(study(pool, arguments.replications), end="\n\n", flush=True)
    print(pbc(), end="\n\n")
    print(strawberry(arguments.strawberry) if arguments.strawberry else "Strawberry: no file given")


if __name__ == "__main__":
    main()
