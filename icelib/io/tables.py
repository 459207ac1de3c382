"""Delimited text as people save it. Every table that icelib reads comes through here."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from icelib.io.units import convert

DELIMITERS = (",", ";", "\t", "|", " ")
MISSING_WORDS = frozenset(
    ["", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.a.", "-", "--", "—", "–", ".", "<na>"]
)
FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
MISSING_NUMBERS = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
SPREADSHEET_ERROR = re.compile(r"#+|#N/A|#[A-Z0/]+[!?]")  # a value gone wrong, not a comment
CHUNK_ROWS = 50_000

Recognise = Callable[[str], str | None]


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        raise ValueError(f"{path} is a workbook, an archive or another binary file; save it as CSV.")
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # only labels can differ between code pages, and an unknown unit is refused
    return "utf-8-sig"


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (re.sub(r"\s+(?=[(\[])", "", line.strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _name_and_unit(cell: str, recognise: Recognise) -> tuple[str | None, str]:
    """Read ``Speed 2013 (km/yr)`` or ``distance_km`` as a known name and a unit."""
    text = unicodedata.normalize("NFKC", cell).strip(" \t#'\"\ufeff\u200b")
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", text)
    if bracketed and not re.fullmatch(r"\d{4}", bracketed[2]):
        return _name_and_unit(bracketed[1], recognise)[0], bracketed[2]
    words = list(re.finditer(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
    for count in range(len(words), 0, -1):
        name = recognise("_".join(word[0] for word in words[:count]))
        unit = words[0].string[words[count - 1].end() :].strip(" _,/.)]")
        unit = unit if convert(unit) else re.sub(r"^([a-z]+)[ _]([a-z]+)$", r"\1/\2", unit)
        if name and (not unit or convert(unit)):
            return name, unit
    return None, ""


def _decimal_mark(texts: list[str], path: Path) -> str:
    """Decide between 1,234.5 and 1.234,5 from numbers that can be read only one way."""
    joined = "\n".join(texts)
    if "," not in joined:
        return "."
    evidence = {
        mark: re.search(
            rf"(?m)^[-+]?(?:[\d{other}]*{other}\d+{m}\d+|(?:0?|\d{{4,}}){m}\d+|\d+{m}(?:\d{{1,2}}|\d{{4,}}))(?:e.*)?$",
            joined,
        )
        for mark, m, other in ((".", r"\.", ","), (",", ",", r"\."))
    }
    point, comma = evidence["."], evidence[","]
    if point and comma:
        raise ValueError(f"{path} mixes decimal marks, as in {point[0]} and {comma[0]}; use one throughout.")
    if not (point or comma):
        example = next(text for text in texts if "," in text)
        raise ValueError(
            f"In {path}, the comma in {example} could mark decimals or thousands; save it with decimal points."
        )
    return "." if point else ","


@dataclass
class Table:
    """The layout of a file, found from its first lines."""

    path: Path
    encoding: str
    delimiter: str
    preamble: list[str]  # the lines above the header
    header: list[str]
    columns: dict[str, int]  # the recognised ones
    units: dict[str, str]

    @classmethod
    def open(cls, path: str | Path, recognise: Recognise, expected: str) -> "Table":
        """Find the header: the first line with the most names that `recognise` knows."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}; check the path.")
        encoding = _encoding(path)
        with path.open(encoding=encoding, errors="replace") as file:
            lines = list(islice(iter(lambda: file.readline(100_000), ""), 200))
        best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
        for number, line in enumerate(lines):
            for delimiter in DELIMITERS if re.search(r"[A-Za-z]{3}|[xXyY]", line) else ():
                cells = next(_split([line.lstrip("# ").replace("\0", "")], delimiter), [])
                known = sum(_name_and_unit(cell, recognise)[0] is not None for cell in cells)
                # A comment that lists the columns loses to the header itself.
                if known > best[0] or (known == best[0] > 0 and number > best[1] and lines[best[1]].startswith("#")):
                    best = (known, number, delimiter, cells)
        known, number, delimiter, header = best
        if not known:
            raise ValueError(f"{path} has no header row that names {expected}; add one.")
        table = cls(path, encoding, delimiter, [line.rstrip("\n") for line in lines[:number]], header, {}, {})
        for index, cell in enumerate(header):
            name, unit = _name_and_unit(cell, recognise)
            if name in table.columns:
                raise ValueError(f"{path} has two columns for {name}; remove or rename one.")
            if name:
                table.columns[name], table.units[name] = index, unit
        return table

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and cells of the data rows. A row of units is taken into `units`."""
        width, shift, short = len(self.header), None, 0
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            data = (
                "" if line.lstrip(' "').startswith(("# ", "## ", "```", "\x1a")) else line
                for line in islice(file, len(self.preamble) + 1, None)
            )
            for number, cells in enumerate(_split(data, self.delimiter), len(self.preamble) + 2):
                if not cells or cells == self.header or not "".join(cells).strip():
                    continue
                if cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0] if len(cells) > 1 else ""):
                    continue
                if shift is None:
                    if self._take_units(cells):
                        continue
                    # R writes row names with no name above them.
                    shift = int(len(cells) == width + 1 and cells[0].strip() == "1" and bool(cells[-1].strip()))
                cells = cells[shift:]
                if len(cells) != width:
                    if "".join(cells[width:]).strip() or self.delimiter == " ":
                        raise ValueError(
                            f"Line {number} of {self.path} has {len(cells)} cells under {width} names; mend it."
                        )
                    if "".join(self.header[len(cells) :]).strip():
                        short = short or number
                    cells += [""] * (width - len(cells))
                yield number, cells
        if short:
            warnings.warn(f"Line {short} of {self.path} ends early; its last cells are taken as missing.", stacklevel=2)

    def _take_units(self, cells: list[str]) -> bool:
        labels = {name: cells[index].strip(" ()[]") for name, index in self.columns.items() if index < len(cells)}
        if not any(map(convert, labels.values())) or any(re.match(r"[-+]?\.?\d.", label) for label in labels.values()):
            return False
        self.units |= {name: label for name, label in labels.items() if label.strip("-1")}
        return True

    def _numbers(self, name: str, texts: list[str], lines: list[int], mark: str) -> np.ndarray:
        grouping = "," if mark == "." else "."
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?")
        values = np.full(len(texts), np.nan)
        for index, text in enumerate(texts):
            if name == "grounded" and text in FLAGS:
                values[index] = FLAGS[text]
            elif text not in MISSING_WORDS:
                try:
                    if grouping in text and not grouped.fullmatch(text):
                        raise ValueError(text)
                    values[index] = float(text.replace(grouping, "").replace(mark, "."))
                except ValueError:
                    raise ValueError(
                        f"Line {lines[index]} of {self.path} has {text[:40]!r} under {name}; "
                        "give a number or leave it empty."
                    ) from None
        return values

    def chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """The recognised columns as numbers in the file's own units, and `line`, a block of rows at a time."""
        rows = self._rows()
        try:
            while block := [
                (number, *(cells[i] for i in self.columns.values())) for number, cells in islice(rows, CHUNK_ROWS)
            ]:
                lines, *columns = map(list, zip(*block, strict=True))
                try:
                    numbers = [np.array(column, dtype=float) for column in columns]
                except ValueError:
                    columns = [[_tidy(cell) for cell in column] for column in columns]
                    mark = _decimal_mark([text for column in columns for text in column], self.path)
                    numbers = [self._numbers(*pair, lines, mark) for pair in zip(self.columns, columns, strict=True)]
                for values in numbers:
                    values[np.isin(values, MISSING_NUMBERS) | (np.abs(values) > 1e19)] = np.nan
                yield dict(zip(self.columns, numbers, strict=True)) | {"line": np.array(lines)}
        except csv.Error as error:
            raise ValueError(f"{self.path} is not sound CSV ({error}); look for an unclosed quotation mark.") from error


_TIDY = str.maketrans("\N{MINUS SIGN}", "-", " \t'\u2019\u00a0\u202f\u2009\u200b")


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).lower()
