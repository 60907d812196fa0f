"""Quotes in delimited text that open no quoted cell, as in `"wt` or `5" tall`."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from xmed._io.cells.labels import matches

_QUOTED = r' *"(?:[^"]|"")*" *'
_NUMBER_START = re.compile(r'[ "]*[<>+-]?\.?\d')


def own_cells(line: str, separator: str) -> list[str]:
    """The cells of a line by itself. Quotes count only if they enclose a whole cell."""
    mark = re.escape(separator)
    cells = re.findall(rf"({_QUOTED}|[^{mark}]*){mark}", line.rstrip("\n") + separator)
    return [
        cell.strip()[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, cell) else cell
        for cell in cells
    ]


def swallows_rows(lines: Sequence[str], separator: str, width: int, used: Sequence[int]) -> bool:
    """Whether the lines of one record, which a quoted cell spans, look like several rows."""
    first, *later = (own_cells(line, separator) for line in lines)
    if len(first) < width:
        return False
    numeric = [at for at in used if _NUMBER_START.match(first[at])]
    return any(_NUMBER_START.match(row[at]) for row in later if len(row) >= width for at in numeric)


def with_strays_escaped(block: str, separator: str, width: int, used: Sequence[int]) -> str:
    """The block, with proper quoting in each line that is a full row if its quotes are text."""
    if '"' not in block:
        return block
    lines, mark = block.split("\n"), rf"\x{ord(separator):02x}"
    cell, text = rf'(?:{_QUOTED}| *(?:[^" {mark}][^{mark}]*)?)', pa.array(lines)
    regular = matches(text, rf"^{cell}(?:{mark}{cell})*$")
    if regular.all():
        return block
    inside = False  # a cell that truly runs over several lines
    for at in np.flatnonzero(matches(text, '"')):
        odd = lines[at].count('"') % 2 == 1
        if inside:
            inside = not odd
        elif not regular[at]:
            cells = own_cells(lines[at], separator)
            following = next((lines[n] for n in range(at + 1, len(lines)) if lines[n].strip()), "")
            stray = not (odd and following) or swallows_rows(
                [lines[at], following], separator, width, used
            )
            if stray and len(cells) == width:
                lines[at] = separator.join('"' + each.replace('"', '""') + '"' for each in cells)
            else:
                inside = odd
    return "\n".join(lines)
