"""The lines of a text file, in whatever encoding it has."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from xmed._cohort.notes import Note
from xmed._core.errors import InputError
from xmed._io.options import ReadOptions, flag

_LONGEST_LINE = 2**23  # room for some hundreds of thousands of columns
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that are not UTF-8 arrive as lone surrogates. Distinct bytes must stay distinct.
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_STRAY = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


class Lines:
    """The decoded lines of a file, counted. A skipped line comes out blank."""

    def __init__(self, file: IO[bytes], source: str, read_options: ReadOptions) -> None:
        self.source = source
        self.encoding = _encoding(file.read(4), read_options.encoding)
        file.seek(0)
        guessed = self.encoding.startswith("utf-8") and read_options.encoding is None
        self.text = io.TextIOWrapper(file, self.encoding, "surrogateescape" if guessed else None)
        self.skip = read_options.skip_rows
        self.count = 0
        self.notes: list[str] = []

    def block(self, characters: int) -> str:
        try:
            block, end = self.text.read(characters), self.text.readline(_LONGEST_LINE)
        except UnicodeError as error:
            raise InputError(
                f"{self.source} is not {self.encoding} text ({error}). Name its encoding with "
                f"{flag('encoding')}."
            ) from None
        if len(end) == _LONGEST_LINE:
            raise self._too_long(end, self.count + block.count("\n") + 1)
        block += end
        block += "\n" if block and not block.endswith("\n") else ""
        first, self.count = self.count + 1, self.count + block.count("\n")
        if any(first <= number <= self.count for number in self.skip):
            numbered = enumerate(block.split("\n"), first)
            block = "\n".join("" if number in self.skip else line for number, line in numbered)
        stray = None if block.isascii() else _STRAY.search(block)
        if stray and not self.notes:
            line = first + block.count("\n", 0, stray.start())
            said = f"Text that is not UTF-8 was taken to be cp1252. See {flag('encoding')}."
            place = f"It starts in line {line} of {self.source}."
            self.notes.append(Note(said, "If names look wrong, give the right one.", place=place))
        return block.translate(_AS_WINDOWS) if stray else block

    def _too_long(self, start: str, number: int) -> InputError:
        if count_controls(start[:1000]):
            return binary_file(self.source)
        return InputError(
            f"Line {number} of {self.source} is over {_LONGEST_LINE:,} characters long, so this "
            "is not a text table. Write a line for each row, or use Parquet."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(lambda: self.block(0), "")


def _encoding(start: bytes, named: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if named is None and re.fullmatch(rb"([\t\n\r -\xff]\0){2}", start):
        return "utf-16-le"
    if named is None and re.fullmatch(rb"(\0[\t\n\r -\xff]){2}", start):
        return "utf-16-be"
    return named or "utf-8"


def count_controls(text: str) -> int:
    """How many characters no text table would hold."""
    return len(_CONTROL.findall(text))


def binary_file(source: str) -> InputError:
    return InputError(
        f"{source} is a binary file: not a text table, nor in a format that xmed reads. Export "
        "it as CSV or Parquet. If it is in one of xmed's formats, give it that extension."
    )
