"""A table's cells as names, units, numbers and years, and the units that its comments state."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from icelib.support.units import convert

# The words with a hash are "not available" in spreadsheets of several languages.
MISSING_WORDS = frozenset(
    {"", "na", "n/a", "nan", "null", "none", "nd", "n.a.", "-", "--", "—", "–", ".", "<na>"}
    | {"#n/a", "#nv", "#n/d", "#n/b", "#i/t", "#saknas!"}
)
FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
SPREADSHEET_DAYS = (15_000, 80_000)  # dates from 1941 to 2119, as days since 1899-12-30
_TIDY = str.maketrans("\N{MINUS SIGN}", "-", " \t'\u2019\u00a0\u202f\u2009\u200b")

Recognise = Callable[[str], str | None]

CLAUSE_END = re.compile(r"[;,]|\band\b|(?<=\w\w)\.(?: |$)|(?<=\bm)\.(?: |$)")
STATEMENT = re.compile(r"(.+?)(?: is| are)?(?: in |: *| *= *| *[(\[])([^()\[\]]+?)[)\]]?\.?")
HEIGHTS = ("surface", "bed")
SUBJECTS = {"heights": HEIGHTS, "elevations": HEIGHTS, "height": HEIGHTS, "velocities": ("speed",)}
LONGEST_UNIT = 3  # words, as in "metres per day"


def tidy(cell: str) -> str:
    return cell.translate(_TIDY).lower()


@lru_cache(maxsize=4096)
def name_and_unit(cell: str, recognise: Recognise) -> tuple[str | None, str]:
    """Read ``Speed 2013 (km/yr)`` or ``distance_km`` as a known name and a unit."""
    text = unicodedata.normalize("NFKC", cell).strip(" \t#'\"\ufeff\u200b")
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", text)
    if bracketed and not re.fullmatch(r"\d{4}", bracketed[2]):
        return name_and_unit(bracketed[1], recognise)[0], bracketed[2]
    words = list(re.finditer(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
    for count in range(len(words), 0, -1):
        name = recognise("_".join(word[0] for word in words[:count]))
        unit = words[0].string[words[count - 1].end() :].strip(" _,/.)]")
        unit = unit if convert(unit) else re.sub(r"^([a-z]+)[ _]([a-z]+)$", r"\1/\2", unit)
        if name and (not unit or convert(unit)):
            return name, unit
    return None, ""


def decimal_mark(columns: Iterable[list[str]], path: Path) -> str | None:
    """Decide between 1,234.5 and 1.234,5 from numbers that can be read only one way; None if nothing needs deciding."""
    texts = [text for column in columns for text in column]
    joined = "\n".join(texts)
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
        if "," not in joined:
            return None
        example = next(text for text in texts if "," in text)
        raise ValueError(
            f"In {path}, the comma in {example} could mark decimals or thousands; save it with decimal points."
        )
    return "." if point else ","


def numbers(name: str, texts: list[str], lines: np.ndarray, mark: str, path: Path) -> np.ndarray:
    """Tidied cells with this decimal mark."""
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
                    f"Line {lines[index]} of {path} has {text[:40]!r} under {name}; give a number or leave it empty."
                ) from None
    return values


def year_of(text: str) -> float | None:
    """The year of a date in any order of day and month; NaN for an empty cell, and None if it names no year."""
    if tidy(text) in MISSING_WORDS:
        return np.nan
    if (days := re.fullmatch(r"\s*(\d{5})(?:[.,]\d*)?\s*", text)) and SPREADSHEET_DAYS[0] < int(
        days[1]
    ) < SPREADSHEET_DAYS[1]:
        return float(str(np.datetime64("1899-12-30") + int(days[1]))[:4])
    found = re.search(r"(?<!\d)((?:1[89]|2[01])\d\d)(?:[01]\d[0-3]\d(?:\d{4}|\d{6})?)?(?!\d)", text)
    return float(found[1]) if found else None


def years(texts: list[str], lines: np.ndarray, path: Path) -> np.ndarray:
    known = {text: year_of(text) for text in set(texts)}
    for text, line in zip(texts, lines, strict=True):
        if known[text] is None:
            raise ValueError(f"Line {line} of {path} has the date {text[:40]!r}; write its year with four digits.")
    return np.array([known[text] for text in texts])


def _columns_called(subject: str, recognise: Recognise) -> tuple[str, ...]:
    subject = subject.lower().removeprefix("all ").removeprefix("the ")
    for word in (subject, subject.removesuffix("s"), subject.removesuffix("es")):
        if name := name_and_unit(word, recognise)[0]:
            return (name,)
    return SUBJECTS.get(subject, ())


def stated_units(comment: str, recognise: Recognise) -> dict[str, str]:
    """Each column's unit, if a comment is nothing but a statement such as "surface and bed in ft; speed in m/d"."""
    units: dict[str, str] = {}
    waiting: list[str] = []  # columns that were listed before their unit
    for clause in filter(None, map(str.strip, CLAUSE_END.split(comment))):
        statement = STATEMENT.fullmatch(clause)
        subject, unit = (statement[1], statement[2]) if statement else (clause, "")
        columns = _columns_called(subject, recognise)
        converted = convert(unit)
        is_harmless = len(subject.split()) == 1 and converted is not None and converted[0] == 1  # as "all in m" is
        if not (columns or is_harmless) or (statement and not converted):
            return {}
        waiting += columns
        if statement:
            units |= dict.fromkeys(waiting, unit)
            waiting = []
    return {} if waiting else units


def named_units(comment: str) -> Iterator[str]:
    """The units that prose names. One that follows a number, as in "every 2 km", only measures that number."""
    words = [word.strip(".") for word in re.split(r"[\s,;:=()\[\]]+", comment)]
    for start in range(len(words)):
        follows_number = start > 0 and re.fullmatch(r"[-+~]?[\d.]+", words[start - 1])
        phrases = (" ".join(words[start : start + count]) for count in range(LONGEST_UNIT, 0, -1))
        unit = next((phrase for phrase in phrases if convert(phrase)), None)
        if unit and not follows_number:
            yield unit
