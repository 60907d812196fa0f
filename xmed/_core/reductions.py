"""Reductions over blocks. Each declares what a block gives, and how the blocks' parts combine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from xmed._core.blas import single_threaded_blas
from xmed._core.runner import Job, Runner, reduce_in_order


@dataclass(frozen=True)
class Reduction:
    """`chunk(block, *shared)` gives a block's part, and `combine(*parts)` merges neighbours.

    `combine` must be associative. Parts are merged in a fixed order, so the answer does not depend
    on which job ends first.
    """

    name: str
    chunk: Callable[..., Any]
    combine: Callable[..., Any]

    def run(self, runner: Runner, blocks: Sequence[Any], *shared: Any) -> Any:
        if runner.serial and len(blocks) == 1:
            return _on_one_core(self.chunk, blocks[0], *shared)
        jobs = [Job(self.name, _on_one_core, self.chunk, block, *shared) for block in blocks]
        return runner.run(self.name, [reduce_in_order(f"add-{self.name}", self.combine, jobs)])[0]


def _on_one_core(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


def add(*parts: Any) -> Any:
    """Add numbers or arrays, or join lists."""
    return sum(parts[1:], parts[0])


def add_fields(*parts: Any) -> Any:
    """Add named tuples field by field."""
    return type(parts[0])(*map(add, *parts))


class ByField:
    """Combines named tuples, each field by the function that is given under its name.

    A field that was not asked for is None in every part, and stays so.
    """

    def __init__(self, **combines: Callable[..., Any]) -> None:
        self.combines = combines

    def __call__(self, *parts: Any) -> Any:
        fields = zip(parts[0]._fields, zip(*parts, strict=True), strict=True)
        combined = (None if own[0] is None else self.combines[name](*own) for name, own in fields)
        return type(parts[0])(*combined)
