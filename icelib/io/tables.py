"""Tables as people save them. Every table that icelib reads comes through here, and pandas reads its rows."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from icelib.io import cells as parse
from icelib.io.cells import Recognise, name_and_unit
from icelib.io.comments import named_units, stated_units
from icelib.io.fills import is_missing
from icelib.io.headers import (
    NUMBER,
    Header,
    cells_of,
    filled_width,
    find_header,
    first_lines,
    is_attribute,
    single_spaced,
)
from icelib.io.sheets import is_workbook, read_sheets
from icelib.support.units import convert

HASH_LINE = re.compile(r'(?m)^[ "]*#.*')
SPREADSHEET_ERROR = re.compile(r"#+|#N/?[AVDB]|#I/T|#[A-ZÀ-Ý0/]+[!?]")  # a value gone wrong, not a comment
NUMBERED = re.compile(r"#\d+\w?")  # a label, such as a stake's
CHUNK_CELLS = 1_000_000
SAMPLE_CELLS = 100_000  # that are first read as text, to find the decimal mark
# Before 3.1, pandas rounds a number's seventeenth digit unless it is told not to.
EXACTLY = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
DATE = "date"  # the column that holds dates, which are read as their years


class Table:
    """A file's header and units, which its first lines give, and then its rows."""

    def __init__(self, path: Path, header: Header, recognise: Recognise) -> None:
        self.path, self.recognise = path, recognise
        self.preamble, self.delimiter, self.header = header.preamble, header.delimiter, header.cells
        self.columns: dict[str, int] = {}  # the recognised ones
        self.units: dict[str, str] = {}
        for index, cell in enumerate(self.header):
            name, unit = name_and_unit(cell, recognise)
            if name in self.columns and name != DATE:
                raise ValueError(f"{path} has two columns for {name}; remove or rename one.")
            if name and name not in self.columns:
                self.columns[name], self.units[name] = index, unit
        self._has_commented_rows = False
        self._split(header.text)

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

    def _split(self, text: str) -> None:
        """Take the units from the lines above the data, and keep the rest of the text with its comments blank."""
        lines, comments = first_lines(text), list(self.preamble)
        start = len(self.preamble) + 1
        for line in lines[start:]:
            cells = cells_of(line, self.delimiter)
            if self._is_comment(cells):
                if self._is_commented_row(cells):
                    break
                comments.append(line)
            elif not self._is_filler(cells) and not self._take_units(cells):
                break
            start += 1
        self._take_comments(comments)
        self.first_line = start + 1

        body = text[len("\n".join(lines[:start])) + 1 :]
        if "#" in body:
            body = HASH_LINE.sub(self._blank_if_comment, body)
        self.body = (single_spaced(body) if self.delimiter == " " else body).encode()

    def _take_units(self, cells: list[str], *, overrule: bool = True) -> bool:
        """If these cells are a row of units, take them."""
        labels = {name: cells[index].strip(" ()[]") for name, index in self.columns.items() if index < len(cells)}
        if not any(map(convert, labels.values())) or any(re.match(r"[-+]?\.?\d.", label) for label in labels.values()):
            return False
        self.units |= {
            name: label for name, label in labels.items() if label.strip("-1") and (overrule or not self.units[name])
        }
        return True

    def _take_comment(self, line: str) -> bool:
        """If a comment is nothing but units, one for each column or in words, take them."""
        text = re.sub(r"^[#\s]*(units?\s*[:=]\s*)?", "", line.replace('"', ""), flags=re.IGNORECASE)
        for delimiter in dict.fromkeys((self.delimiter, ",", " ")):
            cells = cells_of(line.lstrip("# ") if line.startswith(delimiter) else text, delimiter)
            is_prose = delimiter == " " and bool({"in", "is", "are", "to", "not", "from"} & set(cells))
            mostly_units = 2 * sum(bool(convert(cell.strip(" []"))) for cell in cells) >= sum(map(bool, cells))
            if len(cells) == len(self.header) and mostly_units and not is_prose:
                return self._take_units(cells, overrule=False)
        stated = stated_units(text, self.recognise)
        for name in self.columns:
            self.units[name] = self.units[name] or stated.get(name) or stated.get(re.sub(r"_\d{4}$", "", name), "")
        return bool(stated)

    def _take_comments(self, lines: list[str]) -> None:
        prose = [line for line in lines if not is_attribute(line) and not self._take_comment(line)]
        in_use = {convert(unit) for unit in ("m", "m/yr", *self.units.values())}
        for line in prose:
            if unit := next((unit for unit in named_units(line) if convert(unit) not in in_use), None):
                warnings.warn(
                    f"A comment in {self.path} names {unit!r}, but is no plain statement of units, so it changes "
                    "nothing. If a column is in that unit, say so in the header, as in speed (m/d).",
                    stacklevel=2,
                )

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

    def _blank_if_comment(self, found: re.Match[str]) -> str:
        cells = cells_of(found[0], self.delimiter)
        if self._is_comment(cells) and self._is_commented_row(cells) and not self._has_commented_rows:
            self._has_commented_rows = True
            line = self.first_line + found.string.count("\n", 0, found.start())
            warnings.warn(f"Rows of {self.path} that start with #, as on line {line}, are left out.", stacklevel=2)
        return "" if self._is_comment(cells) else found[0]

    def _blocks(self, width: int, cells: int, **options: Any) -> Iterator[pd.DataFrame]:
        """Rows by their line's number, without those that hold no data. Columns of plain numbers are parsed already."""
        options |= {"names": range(width), "index_col": False, "skip_blank_lines": False, "skipinitialspace": True}
        options |= {"keep_default_na": False, "na_values": ["", "NA", "NaN", "nan"], "low_memory": False}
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
            line, count = block.index[is_wrong][0], lengths[is_wrong][0]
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
        lines, texts, numbers = block.index.to_numpy(), self._texts(block), {}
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
        for block in self._blocks(width, CHUNK_CELLS, usecols=used, dtype=types, decimal=mark or ".", **EXACTLY):
            if len(block):
                block.columns -= shift
                self._check_lengths(block, lengths[block.index - self.first_line] - shift)
                yield self._numbers(block, mark)
