"""What the figures share: colours, axes, and users' text kept as text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

# Okabe & Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
INK, GREY = "#222222", "#999999"
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def group_style(index: int) -> dict[str, Any]:
    turn, colour = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(text: object, width: int = 44, lines: int = 2) -> str:
    """Text that fits, and that matplotlib will not read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [*wrapped[: lines - 1], " ".join(wrapped[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def label(ax: Any, title: str, x: str, y: str) -> None:
    ax.set_title(literal(title, 52), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(literal(x, 56))
    ax.set_ylabel(literal(y, 36))
    ax.spines[["top", "right"]].set_visible(False)
    ax.locator_params(axis="x", nbins=6)


def legend_below(ax: Any, entries: Sequence[tuple[Any, str]]) -> None:
    """Under the axes, where it can cover no data."""
    texts = [literal(text, 48) for _, text in entries]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    ax.legend(
        [handle for handle, _ in entries],
        texts,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=_below_label(ax),
        ncols=max(1, min(len(entries), 66 // (longest + 7))),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )


def relabel_x(ax: Any, text: str) -> None:
    """Replace the label, and move any legend clear of it."""
    ax.set_xlabel(literal(text, 56))
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor((0.5, 0), _below_label(ax))


def _below_label(ax: Any) -> Any:
    from matplotlib.transforms import offset_copy

    below = -36 - 12 * ax.get_xlabel().count("\n")
    return offset_copy(ax.transAxes, ax.figure, y=below, units="points")
