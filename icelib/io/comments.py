"""Units that a table's comments state in words."""

import re
from collections.abc import Iterator

from icelib.io.cells import Recognise, name_and_unit
from icelib.support.units import convert

CLAUSE_END = re.compile(r"[;,]|\band\b|(?<=\w\w)\.(?: |$)|(?<=\bm)\.(?: |$)")
STATEMENT = re.compile(r"(.+?)(?: is| are)?(?: in |: *| *= *| *[(\[])([^()\[\]]+?)[)\]]?\.?")
HEIGHTS = ("surface", "bed")
SUBJECTS = {"heights": HEIGHTS, "elevations": HEIGHTS, "height": HEIGHTS, "velocities": ("speed",)}
LONGEST_UNIT = 3  # words, as in "metres per day"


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
        columns, converted = _columns_called(subject, recognise), convert(unit)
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
