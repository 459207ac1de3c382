"""Tables as people save them. Every table that icelib reads comes through here, and pandas reads its rows."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import filterfalse, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bs4 import UnicodeDammit

from icelib.io import cells as parse
from icelib.io.cells import Recognise, name_and_unit, named_units, stated_units
from icelib.io.fills import is_missing
from icelib.support.units import convert

WORKBOOK_ENDINGS = (".xlsx", ".xlsm")
LARGEST_WORKBOOK = 400_000_000  # bytes, unpacked
# Tried in turn, unless a byte-order mark says otherwise. Only labels differ between the other code pages, and an
# unknown unit is refused.
ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
# Before 3.1, pandas rounds a number's seventeenth digit unless it is told not to. Since then it warns of that option.
EXACTLY = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}

DELIMITERS = (",", ";", "\t", "|", " ")
FIRST_LINES = 200  # among which the header is sought
LONGEST_LINE = 100_000  # characters
NUMBER = re.compile(r" *[-+\N{MINUS SIGN}]?[.,]?\d[-+\d.,eE ]*")

HASH_LINE = re.compile(r'(?m)^[ "]*#.*')
SPREADSHEET_ERROR = re.compile(r"#+|#N/?[AVDB]|#I/T|#[A-ZÀ-Ý0/]+[!?]")  # a value gone wrong, not a comment
NUMBERED = re.compile(r"#\d+\w?")  # a label, such as a stake's
CHUNK_CELLS = 1_000_000
SAMPLE_CELLS = 100_000  # that are first read as text, to find the decimal mark
DATE = "date"  # the column that holds dates, which are read as their years


def _text(path: Path) -> str:
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is cut short or damaged; copy it again.") from error
    text = UnicodeDammit(content, user_encodings=ENCODINGS).unicode_markup or ""
    if "\0" in text[:2]:
        raise ValueError(f"{path} is not text, or is UTF-16 with no byte-order mark; save it as CSV in UTF-8.")
    return text


def _worksheets(path: Path) -> list[str]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_WORKBOOK:
                raise ValueError(f"{path} unpacks to over {LARGEST_WORKBOOK // 10**6} MB; thin the table.")
        workbook = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path} is a damaged workbook; save it again as CSV or .xlsx.") from error
    texts = []
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs misstate a sheet's extent
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in sheet.iter_rows(values_only=True):
            writer.writerow("" if cell is None else " ".join(str(cell).split()) for cell in row)
        texts.append(text.getvalue())
    return texts


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in WORKBOOK_ENDINGS


def read_sheets(path: Path) -> list[str]:
    """Each sheet as delimited text, with Unix line ends. A text file is one sheet."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    if is_workbook(path):
        return _worksheets(path)
    return [io.IncrementalNewlineDecoder(None, translate=True).decode(_text(path), final=True)]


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


class Table:
    """A file's header and units, which its first lines give, and then its rows."""

    def __init__(self, path: Path, header: Header, recognise: Recognise) -> None:
        self.path = path
        self.recognise = recognise
        self.preamble = header.preamble
        self.delimiter = header.delimiter
        self.header = header.cells
        self.columns: dict[str, int] = {}  # the recognised ones
        in_header = {}
        for index, cell in enumerate(self.header):
            name, unit = name_and_unit(cell, recognise)
            if name in self.columns and name != DATE:
                raise ValueError(f"{path} has two columns for {name}; remove or rename one.")
            if name and name not in self.columns:
                self.columns[name] = index
                in_header[name] = unit

        lines = first_lines(header.text)
        between = list(takewhile(self._precedes_data, lines[len(self.preamble) + 1 :]))
        self.units = self._units(in_header, between)
        self.first_line = len(self.preamble) + len(between) + 2  # of the data, counted from 1
        self.body = self._without_comments(header.text[len("\n".join(lines[: self.first_line - 1])) + 1 :])

    @classmethod
    def open(cls, path: str | Path, recognise: Recognise, expected: str) -> "Table":
        path = Path(path).expanduser()
        header = find_header(read_sheets(path), recognise, path)
        if header is None:
            raise ValueError(
                f"{path} has no header row that names {expected}; add one. If it is not text, save it as CSV or .xlsx."
            )
        return cls(path, header, recognise)

    @property
    def stated_crs(self) -> str | None:
        """The one projection that the comments above the header name, if they do."""
        codes = set(re.findall(r"EPSG: ?(\d+)", " ".join(self.preamble), re.IGNORECASE)) - {"4326"}
        return f"EPSG:{codes.pop()}" if len(codes) == 1 and "x" in self.columns else None

    def _precedes_data(self, line: str) -> bool:
        """Whether a line under the header is a comment, a filler or a row of units."""
        cells = cells_of(line, self.delimiter)
        if self._is_comment(cells):
            return not self._is_commented_row(cells)
        return self._is_filler(cells) or bool(self._units_in_row(cells))

    def _units_in_row(self, cells: list[str]) -> dict[str, str]:
        """Each column's unit, if these cells are a row of units."""
        labels = {name: cells[index].strip(" ()[]") for name, index in self.columns.items() if index < len(cells)}
        if not any(map(convert, labels.values())) or any(re.match(r"[-+]?\.?\d.", label) for label in labels.values()):
            return {}
        return {name: label for name, label in labels.items() if label.strip("-1")}

    def _units_in_comment(self, line: str) -> dict[str, str]:
        """Each column's unit, if a comment is nothing but units: one for each column, or in words."""
        text = re.sub(r"^[#\s]*(units?\s*[:=]\s*)?", "", line.replace('"', ""), flags=re.IGNORECASE)
        for delimiter in dict.fromkeys((self.delimiter, ",", " ")):
            cells = cells_of(line.lstrip("# ") if line.startswith(delimiter) else text, delimiter)
            is_prose = delimiter == " " and bool({"in", "is", "are", "to", "not", "from"} & set(cells))
            mostly_units = 2 * sum(bool(convert(cell.strip(" []"))) for cell in cells) >= sum(map(bool, cells))
            if len(cells) == len(self.header) and mostly_units and not is_prose:
                return self._units_in_row(cells)
        stated = stated_units(text, self.recognise)
        if not stated:
            return {}
        return {name: stated.get(name) or stated.get(re.sub(r"_\d{4}$", "", name), "") for name in self.columns}

    def _units(self, in_header: dict[str, str], between: list[str]) -> dict[str, str]:
        """A row of units overrules the header, and the header overrules the comments."""
        units = dict(in_header)
        comments = [line for line in self.preamble if not is_attribute(line)]
        for line in between:
            cells = cells_of(line, self.delimiter)
            if not self._is_comment(cells):
                units |= {} if self._is_filler(cells) else self._units_in_row(cells)
            elif not is_attribute(line):
                comments.append(line)
        for stated in map(self._units_in_comment, comments):
            units = {name: unit or stated.get(name, "") for name, unit in units.items()}

        in_use = {convert(unit) for unit in ("m", "m/yr", *units.values())}
        for prose in filterfalse(self._units_in_comment, comments):
            if unit := next((unit for unit in named_units(prose) if convert(unit) not in in_use), None):
                warnings.warn(
                    f"A comment in {self.path} names {unit!r}, but is no plain statement of units, so it changes "
                    "nothing. If a column is in that unit, say so in the header, as in speed (m/d).",
                    stacklevel=2,
                )
        return units

    def _is_comment(self, cells: list[str]) -> bool:
        first = cells[0].strip() if cells else ""
        is_label = NUMBERED.fullmatch(first) and 0 not in self.columns.values()
        if len(cells) > 1 and (SPREADSHEET_ERROR.fullmatch(first) or is_label):
            return False
        return first.startswith("#")

    def _is_commented_row(self, cells: list[str]) -> bool:
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        return len(cells) == len(self.header) > 2 and numbers >= 2

    def _is_filler(self, cells: list[str]) -> bool:
        """Whether a row is empty, a rule, the header again, Markdown's fence or the end mark of DOS."""
        is_blank = not "".join(cells).strip("- \t")
        is_header = all(cells[index : index + 1] == [self.header[index]] for index in self.columns.values())
        return is_blank or is_header or cells[0].startswith(("```", "\x1a"))

    def _without_comments(self, body: str) -> bytes:
        """The text of the rows, with each comment blank, so that the lines keep their numbers."""
        commented_rows = []  # where each starts

        def blank_if_comment(found: re.Match[str]) -> str:
            cells = cells_of(found[0], self.delimiter)
            if self._is_comment(cells) and self._is_commented_row(cells):
                commented_rows.append(found.start())
            return "" if self._is_comment(cells) else found[0]

        rows = HASH_LINE.sub(blank_if_comment, body) if "#" in body else body
        if commented_rows:
            line = self.first_line + body.count("\n", 0, commented_rows[0])
            warnings.warn(f"Rows of {self.path} that start with #, as on line {line}, are left out.", stacklevel=2)
        return (single_spaced(rows) if self.delimiter == " " else rows).encode()

    def _blocks(self, width: int, cells: int, **options: Any) -> Iterator[pd.DataFrame]:
        """Rows by their line's number, without those that hold no data. Columns of plain numbers are parsed already."""
        options |= {"names": range(width), "index_col": False, "skip_blank_lines": False, "skipinitialspace": True}
        options |= {"keep_default_na": False, "na_values": ["", "NA", "NaN", "nan"], "low_memory": False}
        options |= EXACTLY
        try:
            rows = max(cells // width, 1)
            for block in pd.read_csv(io.BytesIO(self.body), sep=self.delimiter, chunksize=rows, **options):
                block.index += self.first_line
                # Such a row has no number in any column, so it is enough to look where the first known one has none.
                known = block[min(self.columns.values())]
                is_suspect = known.isna() if known.dtype.kind in "fi" else pd.to_numeric(known, errors="coerce").isna()
                suspects = block[is_suspect].astype(object).where(pd.notna, "").astype(str)
                rows_of_text = suspects.reindex(columns=range(width), fill_value="").itertuples()
                fillers = [line for line, *row in rows_of_text if self._is_filler(row)]
                yield block.drop(fillers) if fillers else block
        except pd.errors.ParserError as error:
            raise ValueError(f"{self.path} is not sound CSV ({error}); look for an unclosed quotation mark.") from error

    def _check_lengths(self, block: pd.DataFrame, lengths: np.ndarray) -> None:
        """Refuse a row with cells beyond the header's, and warn of one that ends early, given each row's length."""
        width = len(self.header)
        beyond = block.loc[:, width:].dropna(axis=1, how="all").replace(r"^\s*$", np.nan, regex=True)
        is_short = lengths < filled_width(self.header)
        is_wrong = beyond.notna().any(axis=1).to_numpy() | (is_short & (self.delimiter == " "))
        if is_wrong.any():
            line = block.index[is_wrong][0]
            count = lengths[is_wrong][0]
            raise ValueError(f"Line {line} of {self.path} has {count} cells under {width} names; mend it.")
        if is_short.any() and not is_workbook(self.path):
            line = block.index[is_short][0]
            warnings.warn(f"Line {line} of {self.path} ends early; its last cells are taken as missing.", stacklevel=2)

    def _texts(self, block: pd.DataFrame) -> dict[str, list[str]]:
        """The tidied cells of the recognised columns that are not plain numbers."""
        columns = {name: block[index] for name, index in self.columns.items() if name != DATE}
        return {
            name: ["" if pd.isna(cell) else parse.tidy(str(cell)) for cell in column]
            for name, column in columns.items()
            if column.dtype.kind not in "fi"
        }

    def _numbers(self, block: pd.DataFrame, mark: str | None) -> dict[str, np.ndarray]:
        lines = block.index.to_numpy()
        texts = self._texts(block)
        numbers = {}
        mark = mark or parse.decimal_mark(texts.values(), self.path) or "."
        for name, index in self.columns.items():
            if name == DATE:
                values = parse.years(block[index].fillna("").tolist(), lines, self.path)
            elif name in texts:
                values = parse.numbers(name, texts[name], lines, mark, self.path)
            else:
                values = block[index].to_numpy(float)
            numbers[name] = np.where(is_missing(values), np.nan, values)
        return numbers | {"line": lines}

    def chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """The recognised columns as numbers in the file's own units, and `line`, a block of rows at a time."""
        if not self.body or self.body.isspace():
            return
        # pandas pads a short row in silence, and must be told of the longest.
        delimiter = self.delimiter.encode()
        lengths = 1 + np.fromiter((line.count(delimiter) for line in io.BytesIO(self.body)), np.int32)
        width = max(lengths.max(), len(self.header))
        has_quotes = b'"' in self.body  # within which a delimiter parts nothing
        has_long_cells = has_quotes and any(line.count(b'"') % 2 for line in io.BytesIO(self.body))
        if has_long_cells:  # they span lines, whose lengths are then not those of the rows
            lengths[:] = width

        sample = next(self._blocks(width, SAMPLE_CELLS, dtype=str))
        first_row = sample.head(1).stack().dropna().droplevel(0)
        has_row_names = first_row.get(0) == "1" and first_row.index[-1] == len(self.header)  # as R writes them
        shift = int(has_row_names)
        mark = parse.decimal_mark(self._texts(sample.rename(columns=lambda index: index - shift)).values(), self.path)

        types = {self.columns[DATE] + shift: str} if DATE in self.columns else None
        # Skipping the other columns saves a third of the time, but pandas can do so only if no row is short.
        needed = {0, *(index + shift for index in self.columns.values()), *range(len(self.header) + shift, width)}
        used = sorted(needed) if lengths.min() == width and not has_quotes else None
        for block in self._blocks(width, CHUNK_CELLS, usecols=used, dtype=types, decimal=mark or "."):
            if len(block):
                block.columns -= shift
                self._check_lengths(block, lengths[block.index - self.first_line] - shift)
                yield self._numbers(block, mark)
