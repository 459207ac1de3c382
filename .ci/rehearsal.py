"""What a rehearsed notebook calls as it runs. `rehearse.py` puts those calls in."""

import io
import time
from contextlib import contextmanager, redirect_stdout
from unittest.mock import patch

from IPython import get_ipython

import icelib
from icelib import course, datasets

LONGEST_REPEATED = 3.0  # s; repeating slower cells would double the time of CI

starts = [time.perf_counter()]
get_ipython().events.register("pre_run_cell", lambda _: starts.append(time.perf_counter()))


def again(source):
    """Run the last cell once more, if it was quick."""
    if starts[-1] - starts[-2] < LONGEST_REPEATED:
        get_ipython().run_cell(source).raise_error()
    else:
        print("Too slow to repeat.")


@contextmanager
def strict_checks():
    """Fail unless a check is made that passes its answer, and that gives each of its mistakes that mistake's hint."""
    check, made = course.check, []

    def strict(answer, *arguments, mistakes, **options):
        made.append(mistakes)
        for given, wanted in [(answer, "Right."), *((wrong, f"Not yet: {hint}") for hint, wrong in mistakes.items())]:
            with redirect_stdout(io.StringIO()) as said:
                check(given, *arguments, mistakes=mistakes, **options)
            assert said.getvalue().strip() == wanted, f"The check said {said.getvalue()!r}, and not {wanted!r}."

    with patch.object(course, "check", strict):
        yield
    assert made and all(made), "An exercise needs a check, with at least one likely mistake."


def own_table():
    """The path of a synthetic table, to stand for a reader's own."""
    line = datasets.example_flowline().drop_vars(["bed_reference", "width"])
    icelib.write_flowline(line.sel(year=slice(2015, 2019)), "own table.csv")
    return "own table.csv"
