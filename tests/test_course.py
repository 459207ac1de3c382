"""What the notebooks share, and that their cells can be run in any order once all have run."""

import ast
import re
import runpy
import sys
from collections import Counter

import jupytext
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT

from icelib import course
from icelib.cli import main
from icelib.plots import COLOURS, explore

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.py"))
SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.DictComp, ast.SetComp, ast.GeneratorExp)


def assigned_and_read(node):
    """The names that some code binds in its own scope, and those that it reads there or in inner scopes."""
    assigned, read = (
        {argument.arg for argument in ast.walk(getattr(node, "args", ast.Pass())) if hasattr(argument, "arg")},
        set(),
    )
    pending = list(ast.iter_child_nodes(node))
    while pending:
        child = pending.pop()
        if isinstance(child, SCOPES):
            inner, used = assigned_and_read(child)
            read |= used - inner
            assigned |= {child.name} if isinstance(child, ast.FunctionDef) else set()
        elif isinstance(child, ast.Name):
            (assigned if isinstance(child.ctx, ast.Store) else read).add(child.id)
        else:
            pending += ast.iter_child_nodes(child)
    return assigned, read


@pytest.mark.parametrize("script", NOTEBOOKS, ids=lambda script: script.stem)
def test_a_name_that_passes_between_cells_is_set_in_only_one(script):
    cells = [
        assigned_and_read(ast.parse(cell.source)) for cell in jupytext.read(script).cells if cell.cell_type == "code"
    ]
    times = Counter(name for assigned, _ in cells for name in assigned)
    assert not {name for assigned, read in cells for name in read - assigned if times[name] > 1}


@pytest.mark.parametrize("script", NOTEBOOKS, ids=lambda script: script.stem)
def test_a_notebook_links_to_files_that_exist(script):
    targets = re.findall(r"\]\((?!http)([^)#]+\.(?:md|ipynb))", script.read_text(encoding="utf-8"))
    assert targets and all((script.parent / target).exists() for target in targets)


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ([8, 16, 24], "8 times too large"),
        ([0.001, 0.002, 0.003], "times too small"),
        ([0.25, 0.5, 0.75], "4 times too small throughout"),
        ([-1, -2, -3], "wrong sign"),
        ([1, np.nan, np.nan], "NaN or infinite in 2 of its 3"),
        (2.0, "one number, and should be an array of shape"),
        ("two", "is a str"),
        ("", "is a str"),
        ([1, 2, 4], "out by as much as 1"),
        ([], "an array of shape"),
        ([1e3, 2e3, 3e3], "1,000 times too large, so it is probably in another unit"),
    ],
)
def test_a_wrong_answer_gets_a_sentence(answer, said, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with pytest.raises(AssertionError, match=said):
        course.check(answer, [1, 2, 3], within=0.1)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    course.check(answer, [1, 2, 3], within=0.1)
    assert said in capsys.readouterr().out


@pytest.mark.parametrize(
    ("answer", "expected", "said"),
    [
        (0.2, 0.2, "Right."),
        (0.8, 0.2, "Not yet: flipped"),
        (201, 0.2, "Not yet: a unit"),
        (0.5, 0.2, "Not yet: the answer is 0.5, which is too high."),
        (0.0, 0.2, "Not yet: the answer is 0, which is too low."),
        ([True, False], 0.2, "Not yet: the answer is an array of shape (2,), and should be one number."),
        (np.nan, 0.2, "Not yet: the answer is NaN or infinite."),
        ([0.2, 0.2], 0.2, "Not yet: the answer is an array of shape (2,), and should be one number."),
        (20, 0.2, "Not yet: the answer is 100 times too large, so it is probably in another unit."),
        (" No", "no", "Right."),
        (False, "no", "Right."),
        ("Yes", "no", "Not yet: hopeful"),
        (3, "no", "Not yet: 3 is not it; give one of the words that the exercise offers."),
    ],
)
def test_only_a_known_mistake_gets_a_hint(answer, expected, said, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    mistakes = {"hopeful": "yes"} if expected == "no" else {"flipped": 0.8, "a unit": 200}
    course.check(answer, expected, within=0.01, mistakes=mistakes)
    assert capsys.readouterr().out.strip() == said


def test_a_constant_with_no_other_value_fails_the_rehearsal():
    changed = runpy.run_path(str(ROOT / ".ci" / "rehearse.py"))["changed"]
    assert changed("A = (\n1)\nb = A", {"A": "2"}) == "A = 2\nb = A"
    with pytest.raises(SystemExit, match="NEW has no other value"):
        changed("NEW = 1", {})


def test_the_book_and_the_notebooks_have_one_order():
    stems = [script.stem for script in NOTEBOOKS]
    assert re.findall(r"(?m)^\.\./notebooks/(\w+)", (ROOT / "book" / "index.md").read_text("utf-8")) == stems
    following = [re.findall(r"Next:[\s#]*\[[^]]*\]\((\w+)", script.read_text("utf-8")) for script in NOTEBOOKS]
    assert following == [*([stem] for stem in stems[1:]), []]


@pytest.mark.slow
def test_a_class_can_be_given_the_notebooks_without_their_solutions(tmp_path):
    assert main(["notebooks", str(tmp_path), "--no-lab", "--no-solutions"]) == 0
    for script in NOTEBOOKS:
        paths = [tmp_path / script.name, tmp_path / f"{script.stem}.ipynb"]
        first, second = ([cell.source for cell in jupytext.read(path).cells] for path in paths)
        assert first == second and "A solution" not in "".join(first) and "course.check" in "".join(first)
    assert main(["notebooks", str(tmp_path), "--no-lab"]) == 0
    assert "A solution" not in paths[0].read_text("utf-8")
    assert "|" not in (tmp_path / "docs" / "teaching.md").read_text("utf-8")  # its tables answer exercises


def test_a_deleted_notebook_comes_back_with_the_students_answers(tmp_path):
    assert main(["notebooks", str(tmp_path), "--no-lab"]) == 0
    script, notebook = tmp_path / "00_tour.py", tmp_path / "00_tour.ipynb"
    answered = script.read_text("utf-8").replace("probability = None", "probability = 0.25")
    script.write_text(answered, "utf-8")
    notebook.unlink()
    assert main(["notebooks", str(tmp_path), "--no-lab"]) == 0
    assert script.read_text("utf-8") == answered
    assert "probability = 0.25" in notebook.read_text("utf-8")


def test_an_answer_of_the_wrong_kind_is_told_the_right_one(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with pytest.raises(AssertionError, match="is a float, and should be a function"):
        course.check(3.0, 1, within=0.1, of=lambda function: function(1), form="a function")


@pytest.mark.parametrize("kind", [np.array, list, pd.DataFrame, xr.DataArray])
def test_a_check_takes_any_kind_of_array_and_names_a_transposed_one(kind, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    draws = np.arange(6.0).reshape(3, 2)
    options = {"of": lambda answer: answer.mean(axis=0), "form": (3, 2)}
    course.check(kind(draws), [2, 3], **options)
    assert capsys.readouterr().out.strip() == "Right."
    with pytest.raises(AssertionError, match=r"\(2, 3\).*\(3, 2\); transpose it"):
        course.check(kind(draws.T), [2, 3], **options)


def test_a_run_folder_follows_its_inputs(twin):
    inputs = [(twin, 2016), (twin, 2017), (twin, None), (twin.assign(bed=twin.bed + 1), 2016)]
    assert len({course.folder("run", *given) for given in inputs}) == len(inputs)
    assert course.folder("run", twin.copy(deep=True), 2016) == course.folder("run", twin, 2016)


def test_each_method_has_a_colour_of_its_own():
    colours = [colour for method, colour in COLOURS.items() if method != "forced"]  # which is stored as npi
    assert len(set(colours)) == len(colours)


@pytest.mark.parametrize("limits", [(0.5, 1, 2), (0.2, 0.4, 0.6), (0, 0, 4), (0, 1 / 3, 1)])
def test_a_slider_can_return_to_its_first_value(limits):
    (dimension,) = explore.sliders(print, factor=limits).kdims
    steps = (limits[1] - limits[0]) / dimension.step
    assert steps == pytest.approx(round(steps)) and dimension.step <= (limits[2] - limits[0]) / 20
