"""The text of a table's file, or of each sheet of a workbook."""

import csv
import gzip
import io
import zipfile
import zlib
from pathlib import Path

from bs4 import UnicodeDammit

WORKBOOK_ENDINGS = (".xlsx", ".xlsm")
LARGEST_WORKBOOK = 400_000_000  # bytes, unpacked
# Tried in turn, unless a byte-order mark says otherwise. Only labels differ between the other code pages, and an
# unknown unit is refused.
ENCODINGS = ["utf-8", "windows-1252", "latin-1"]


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
