"""Keep finished batches of resamples in a folder, so that a run can resume or be extended.

The folder holds `checkpoint.json` and one `<part>-<start>-<stop>.npz` for each batch. A part
is the main test or one pairwise comparison.
"""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np

from xmed._core.checkpoint import CheckpointFolder
from xmed._core.errors import warn
from xmed._core.jobs import Runner, add
from xmed._core.splitmix import random_words
from xmed._med.arithmetic.records import units_in
from xmed._med.design import Approach
from xmed._med.nulls import Batch
from xmed._med.readings import Readings
from xmed._med.settings import MedSettings

_ADJUSTMENT = "weights, covariates or clusters"


class Checkpoint(CheckpointFolder):
    stamp, newest, of_what = "xmed_checkpoint_version", 3, "a single test"

    def claim(self, run: dict[str, Any]) -> None:
        # An option that came after the checkpoint was written was at its default then.
        usual = MedSettings().identity()
        self.claim_for(run, lambda key, stored: _same(run[key], (usual | stored).get(key), key))

    def batches(self, part: str) -> list[Batch]:
        pattern = re.compile(rf"{re.escape(part)}-(\d+)-(\d+)\.npz")
        found = []
        for match in filter(None, map(pattern.fullmatch, self.names())):
            try:
                with np.load(io.BytesIO(self.read(match[0]))) as arrays:
                    found.append(Batch(int(match[1]), arrays["energy"], arrays["observed"]))
            except (zipfile.BadZipFile, EOFError, ValueError):
                continue  # torn by a crash of the machine; it is computed again
        return found

    def save(self, part: str, batch: Batch) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, energy=batch.energy, observed=batch.observed)
        self.write(f"{part}-{batch.start}-{batch.stop}.npz", buffer.getvalue())


def open_checkpoint(settings: MedSettings) -> tuple[Checkpoint | None, MedSettings]:
    """The run's checkpoint, if any. A run that was given no seed goes on with the one it drew."""
    if not settings.checkpoint:
        return None, settings
    if settings.method == "asymptotic":
        warn("The asymptotic test draws no resamples, so nothing is kept in the checkpoint.")
        return None, settings
    checkpoint = Checkpoint(settings.checkpoint)
    if checkpoint.manifest is not None:
        version = checkpoint.manifest[checkpoint.stamp]
        settings = replace(settings, adapts=version > 1, reads_all_times=version < 3)
        if not settings.seed_given:
            settings = replace(settings, seed=int(checkpoint.manifest["run"]["seed"]))
    return checkpoint, settings


def describe_run(
    readings: Readings, approach: Approach, settings: MedSettings, runner: Runner
) -> dict[str, Any]:
    """All that decides a resample's curve, with the choices that were left to xmed filled in."""
    strata, plan = readings.strata, approach.plan
    return {
        "data or groups": str(sum(readings.map(runner, "fingerprint", _fingerprint)) % 2**64),
        "group sizes or strata": [strata.members.tolist(), strata.repeats.tolist()],
        **settings.identity(),
        "grid": plan.grid.tolist(),
        "bandwidth": plan.bandwidths.tolist(),
        # The grid has the domain's ends, but not those that each pair of groups gets.
        "domain": None if approach.follow_ups is None else approach.follow_ups.ravel().tolist(),
        "detrend": approach.trend is not None or None,
        "seed": str(settings.seed),
    }


def describe_adjustment(compared: Readings, runner: Runner) -> dict[str, Any]:
    """Sums that tell weights, covariates and clusters apart, but not the rounding of their fits."""
    if compared.is_plain:
        return {_ADJUSTMENT: None}
    sums, sizes = add(*compared.map(runner, "fingerprint", _signed_sums))
    return {_ADJUSTMENT: (sums / np.sqrt(sizes).clip(min=1e-300)).tolist()}


def _signed_sums(records: np.ndarray) -> np.ndarray:
    word = random_words(units_in(records).astype("u8"), (records["time"] + 0.0).view("u8"))
    factors = np.column_stack([np.ones(len(records)), records["value"]])
    terms = (records["weight"] * (word / 2.0**64 - 0.5))[:, None] * factors
    return np.array([terms.sum(axis=0), np.square(terms).sum(axis=0)])


def _same(new: Any, old: Any, key: str) -> bool:
    # Another processor may round a default's last digit differently.
    if isinstance(new, list) and isinstance(old, list) and new and isinstance(new[0], float):
        scale = max(map(abs, new))
        return len(new) == len(old) and np.allclose(
            new, old, rtol=0, atol=1e-6 if key == _ADJUSTMENT else 1e-13 * scale
        )
    return bool(new == old)


def _fingerprint(records: np.ndarray) -> int:
    """A sum of hashes, so that it does not depend on the order of rows or on blocks."""
    word = random_words(records["subject"].astype("u8"), records["group"].astype("u8"))
    for numbers in (records["time"], *records["value"].T):
        word = random_words(word, (numbers + 0.0).view("u8"))
    return int(word.sum())
