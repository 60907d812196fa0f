"""Delta Lake tables, whose folders also hold files that later versions have replaced."""

from __future__ import annotations

import json
import posixpath
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from xmed._core.errors import InputError

LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ("add", "metaData", "sidecar")


def without_removed(fs: Any, paths: list[str]) -> list[str]:
    """The paths, less those in a Delta table that are not in its latest version."""
    folders = {posixpath.dirname(path) for path in paths if path.endswith(".parquet")}
    # Data lies in the table's own folder, in partitions, or under a short random prefix.
    roots = {re.sub(r"(/[^/]+=[^/]*)+$|/\w\w$", "", folder) for folder in folders}
    for root in sorted(roots | {folder for folder in folders if "=" not in folder}):
        if fs.isdir(f"{root}/{LOG}"):
            live = {f"{root}/{name}" for name in _live_files(fs, root)}
            for lost in sorted(live.difference(paths)):
                if not fs.exists(lost):
                    raise _refusal(root, f"lists {lost}, which is not there")
            paths = [path for path in paths if path in live or not path.startswith(f"{root}/")]
    return paths


def _live_files(fs: Any, root: str) -> list[str]:
    live: set[tuple[str, str]] = set()
    mapping = None
    for action in _actions(fs, root):
        if removed := action.get("remove"):
            live.discard(_identity(removed))
        if added := action.get("add"):
            live.add(_identity(added))
        if described := action.get("metaData"):
            mapping = dict(described.get("configuration") or ()).get("delta.columnMapping.mode")
        if action.get("sidecar"):
            raise _refusal(root, "keeps its list of files in sidecars")
    if mapping not in (None, "none"):
        raise _refusal(root, "stores its columns under other names")
    if any(deletions for _, deletions in live):
        raise _refusal(root, "marks deleted rows with deletion vectors")
    return [path for path, _ in live]


def _identity(file: dict[str, Any]) -> tuple[str, str]:
    """A file's path, and where the list of its deleted rows is, if it has one."""
    vector = file.get("deletionVector")
    deletions = f"{vector.get('pathOrInlineDv')}@{vector.get('offset')}" if vector else ""
    return unquote(file["path"]), deletions


def _actions(fs: Any, root: str) -> Iterator[dict[str, Any]]:
    """Those of the last whole checkpoint, and of every commit since."""
    import pyarrow.parquet

    log = f"{root}/{LOG}"
    names = sorted(posixpath.basename(path) for path in fs.ls(log, detail=False))
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for found in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(found[0])
    whole = [(key[0], parts) for key, parts in checkpoints.items() if len(parts) == key[1]]
    last, parts = max(whole, default=(-1, []))
    commits = [n for n in filter(_COMMIT.fullmatch, names) if int(n[:20]) > last]
    versions = [int(name[:20]) for name in commits]
    if not (parts or commits) or versions != list(range(last + 1, last + 1 + len(commits))):
        raise _refusal(root, "has gaps in its log")
    for name in parts:
        with fs.open(f"{log}/{name}", "rb") as stream:
            checkpoint = pyarrow.parquet.ParquetFile(stream)
            columns = [each for each in _ACTIONS if each in checkpoint.schema_arrow.names]
            yield from checkpoint.read(columns).to_pylist()
    for name in commits:
        yield from map(json.loads, filter(bytes.strip, fs.cat_file(f"{log}/{name}").splitlines()))


def _refusal(root: str, why: str) -> InputError:
    return InputError(
        f"The Delta Lake table {root} {why}, so xmed cannot read it. Export it as plain Parquet, "
        "or pass deltalake.DeltaTable(path).to_pandas()."
    )
