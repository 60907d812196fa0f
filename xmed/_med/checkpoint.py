"""Keep finished batches of resamples in a folder, so that a run can resume or be extended.

The folder holds `checkpoint.json` and one `<part>-<start>-<stop>.npz` for each batch. A part
is the main test or one pairwise comparison.
"""

from __future__ import annotations

import io
import json
import posixpath
import re
import uuid
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
from fsspec.core import url_to_fs

from xmed._core.errors import InputError, warn
from xmed._core.jobs import Runner, add
from xmed._core.splitmix import random_words
from xmed._med.arithmetic.records import units_in
from xmed._med.design import Approach
from xmed._med.nulls import Batch
from xmed._med.readings import Readings
from xmed._med.settings import MedSettings

FORMAT_VERSION = 3
_MANIFEST = "checkpoint.json"
_ADJUSTMENT = "weights, covariates or clusters"
_UNFINISHED = ".xmed-partial"


class Checkpoint:
    def __init__(self, location: str) -> None:
        self.location = location
        self.fs, self.path = url_to_fs(location)
        self.manifest = self._read_manifest()

    def claim(self, run: dict[str, Any]) -> None:
        """Start the checkpoint for this run, or refuse if it belongs to another."""
        if self.manifest is None:
            self.manifest = {"xmed_checkpoint_version": FORMAT_VERSION, "run": run}
            self._write(_MANIFEST, json.dumps(self.manifest).encode())
        # An option that came after the checkpoint was written was at its default then.
        stored = {**MedSettings().identity(), **self.manifest["run"]}
        differing = [key for key in run if not _same(run[key], stored.get(key), key)]
        if differing:
            raise InputError(
                f"The checkpoint {self.location} is from a run with other {', '.join(differing)}."
                " Use the same data and settings, or choose a new folder."
            )

    def batches(self, part: str) -> list[Batch]:
        pattern = re.compile(rf"{re.escape(part)}-(\d+)-(\d+)\.npz")
        found = []
        for match in filter(None, map(pattern.fullmatch, self._names())):
            try:
                with np.load(io.BytesIO(self.fs.cat_file(f"{self.path}/{match[0]}"))) as arrays:
                    found.append(Batch(int(match[1]), arrays["energy"], arrays["observed"]))
            except (zipfile.BadZipFile, EOFError, ValueError):
                continue  # torn by a crash of the machine; it is computed again
        return found

    def save(self, part: str, batch: Batch) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, energy=batch.energy, observed=batch.observed)
        self._write(f"{part}-{batch.start}-{batch.stop}.npz", buffer.getvalue())

    def _names(self) -> list[str]:
        self.fs.invalidate_cache(self.path)
        if not self.fs.exists(self.path):
            return []
        names = map(posixpath.basename, self.fs.ls(self.path, detail=False))
        return [name for name in names if not name.endswith(_UNFINISHED)]

    def _read_manifest(self) -> dict[str, Any] | None:
        if not self._names():
            return None
        try:
            manifest = json.loads(self.fs.cat_file(f"{self.path}/{_MANIFEST}"))
            version = manifest["xmed_checkpoint_version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.location} exists and is not an xmed checkpoint. Choose a new folder."
            ) from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"The checkpoint {self.location} has format version {version}, and this xmed "
                f"reads up to version {FORMAT_VERSION}. Upgrade xmed."
            )
        return manifest

    def _write(self, name: str, content: bytes) -> None:
        unfinished = f"{self.path}/{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            self.fs.makedirs(self.path, exist_ok=True)
            self.fs.pipe_file(unfinished, content)
            self.fs.mv(unfinished, f"{self.path}/{name}")
        except OSError as error:
            raise InputError(f"Cannot write the checkpoint {self.location}: {error}.") from None


def open_checkpoint(settings: MedSettings) -> tuple[Checkpoint | None, MedSettings]:
    """The run's checkpoint, if any. A run that was given no seed goes on with the one it drew."""
    if not settings.checkpoint:
        return None, settings
    if settings.method == "asymptotic":
        warn("The asymptotic test draws no resamples, so nothing is kept in the checkpoint.")
        return None, settings
    checkpoint = Checkpoint(settings.checkpoint)
    if checkpoint.manifest is not None:
        version = checkpoint.manifest["xmed_checkpoint_version"]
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
