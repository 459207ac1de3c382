"""Find the line of a table that names its columns, and the character that parts them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from icelib.io.cells import Recognise, name_and_unit

DELIMITERS = (",", ";", "\t", "|", " ")
FIRST_LINES = 200  # among which the header is sought
LONGEST_LINE = 100_000  # characters
NUMBER = re.compile(r" *[-+\N{MINUS SIGN}]?[.,]?\d[-+\d.,eE ]*")


class Header(NamedTuple):
    rank: tuple[int, ...]  # of all the lines that could be the header, the one with the highest is
    text: str  # the whole sheet
    preamble: list[str]  # the lines above it
    delimiter: str
    cells: list[str]


def is_attribute(line: str) -> bool:
    """Whether `write_flowline` put this line above the header."""
    return line.lstrip('" ').startswith("# @")


def single_spaced(text: str) -> str:
    """Columns that were lined up with blanks, parted by one each. A unit in brackets joins the name before it."""
    text = re.sub(r"[^\S\n]+", " ", text)
    return re.sub(r"(?m)^ | $| (?=[(\[])", "", text)


def cells_of(line: str, delimiter: str) -> list[str]:
    line = single_spaced(line) if delimiter == " " else line
    return next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])


def first_lines(text: str) -> list[str]:
    return text[: FIRST_LINES * LONGEST_LINE].split("\n", FIRST_LINES)[:FIRST_LINES]


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _fits(names: list[str], later_lines: list[str], delimiter: str) -> bool:
    """Whether the next row of numbers has a cell for each name. R adds one more, for the row's own name."""
    for line in later_lines:
        cells = cells_of(line, delimiter)
        if not line.startswith("#") and sum(bool(NUMBER.fullmatch(cell)) for cell in cells) >= 2:
            return filled_width(names) <= len(cells) and filled_width(cells) <= len(names) + 1
    return False


def _candidates(text: str, recognise: Recognise, path: Path) -> Iterator[Header]:
    lines = first_lines(text)
    if max(map(len, lines)) >= LONGEST_LINE:
        raise ValueError(f"A line of {path} has over {LONGEST_LINE:,} characters; is it a table?")
    for number, line in enumerate(lines):
        if is_attribute(line) or not re.search(r"[A-Za-z]{3}|[xXyY]", line):
            continue
        is_comment = line.startswith("#")
        for delimiter in DELIMITERS:
            cells = cells_of(line.lstrip("# "), delimiter)
            known = len({name_and_unit(cell, recognise)[0] for cell in cells} - {None})
            if known:
                # A comment that lists the columns loses to the header itself, and to a later comment.
                fits = known > 1 and _fits(cells, lines[number + 1 :], delimiter)
                rank = (fits, known, not is_comment, is_comment * number)
                yield Header(rank, text, lines[:number], delimiter, cells)


def find_header(sheets: list[str], recognise: Recognise, path: Path) -> Header | None:
    """The first line, of any sheet, that fits the rows under it and has the most names that `recognise` knows."""
    candidates = (header for text in sheets for header in _candidates(text, recognise, path))
    return max(candidates, key=lambda header: header.rank, default=None)
