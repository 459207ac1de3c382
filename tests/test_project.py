"""The README, the notebooks, the packaging and the layers."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import jupytext
import numpy as np
import pytest
import xarray as xr
import yaml
from conftest import ROOT
from packaging.specifiers import SpecifierSet
from page.headlines import headlines, refreshed
from results import write_results

import icelib
from icelib.cli.parser import build_parser
from icelib.plots import flowline, save

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.py"))
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

needs_make = pytest.mark.skipif(not shutil.which("make"), reason="needs make on the PATH")


def text(path):
    return path.read_text(encoding="utf-8")


def test_conda_and_pip_list_the_same_packages():
    project = tomllib.loads(text(ROOT / "pyproject.toml"))["project"]
    wanted = {
        *project["dependencies"],
        *(name for extra in ("cluster", "test") for name in project["optional-dependencies"][extra]),
    }
    *from_conda, from_pip = yaml.safe_load(text(ROOT / "environment.yml"))["dependencies"]
    listed = {*from_conda, *from_pip["pip"]}
    (python,) = (name for name in listed if name.startswith("python="))  # Binder reads only an exact version
    assert python.removeprefix("python=") in SpecifierSet(project["requires-python"])
    assert {name.replace("_", "-") for name in listed} - {"pip", python} == wanted | {"--editable ."}


@pytest.mark.slow
def test_readme_examples_run(twin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    icelib.write_flowline(twin, "my_glacier.csv")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text(ROOT / "README.md"), re.DOTALL):
        exec(block.replace('"quick"', '"smoke"'), names)
    assert names["run"].thickness.notnull().all() and names["result"].bed.notnull().all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_documented_commands_parse_and_links_resolve(page):
    for command in re.findall(r"^icelib ([a-z]+ [^#\n\[]*--out [^#\n]*)", text(page), re.MULTILINE):
        assert build_parser().parse_args(shlex.split(command)).out
    for target in re.findall(r"\]\((?!http)([^)#]+)", text(page)):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_modules_that_a_page_names_exist(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", text(page)):
        assert (ROOT / name).exists() or (ROOT / "icelib" / name).exists(), name


@pytest.mark.slow
def test_results_page_matches_the_stored_scores(tmp_path):
    write_results(sorted((ROOT / "data" / "results").iterdir()), tmp_path / "results.md")
    assert text(tmp_path / "results.md") == text(ROOT / "docs" / "results.md")


@pytest.mark.parametrize("script", NOTEBOOKS, ids=lambda script: script.stem)
def test_notebook_is_paired_executed_and_static(script):
    path = script.with_suffix(".ipynb")
    cells = jupytext.read(path).cells
    assert [cell.source for cell in cells] == [cell.source for cell in jupytext.read(script).cells]
    assert path.stat().st_size < 1.5e6
    kinds = {
        kind
        for cell in cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", [output.output_type])
    }
    assert "image/png" in kinds and kinds <= {"image/png", "text/plain", "text/html", "stream"}
    assert "<script" not in json.dumps(cells)


@needs_make
def test_make_names_an_unusable_python_before_it_installs(tmp_path):
    pretend = "import sys, runpy; sys.version_info = (3, 15); runpy.run_path('.ci/check_platform.py')"
    refused = subprocess.run([sys.executable, "-c", pretend], cwd=ROOT, capture_output=True, text=True)
    assert refused.returncode == 1 and "3.11 to 3.14" in refused.stderr
    recipe = subprocess.check_output(["make", "-n", "-B", "demo", "GPU=1"], cwd=ROOT, text=True)
    assert recipe.index("check_platform") < recipe.index("test,gpu]") < recipe.index("example") < recipe.index("osse")


@pytest.mark.slow
def test_importing_icelib_loads_no_keras():
    script = "import sys, icelib; [getattr(icelib, name) for name in icelib.__all__]; assert 'keras' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_users_text_stays_text_in_figures(twin: xr.Dataset, tmp_path):
    figure = flowline(twin.assign_attrs(bed_picks=r"$\broken{$"), r"Cost $\oops$")
    save(figure, tmp_path / "figure.png")  # as mathematics, neither could be drawn
    assert figure.get_suptitle() == r"Cost $\oops$ (synthetic)"


@pytest.mark.slow
def test_the_examples_of_the_api_run():
    names = {"icelib": icelib, "np": np}
    for block in re.findall(r"```python\n(.*?)```", text(ROOT / "docs" / "api.md"), re.DOTALL):
        exec(block, names)
    assert names["draws"].attrs["converged"] and "stiffness" in names["draws"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_the_recipes_do_what_they_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text(ROOT / "docs" / "recipes.md"), re.DOTALL):
        exec(block, names)
    made = SimpleNamespace(**names)
    assert (tmp_path / "my_run" / "report.html").exists() and made.fitted.attrs["passed_prior"]
    errors = made.contest.query("quantity == 'friction' and region == 'grounded' and metric == 'rmse' and cases == 1")
    errors = errors.set_index("method").value
    assert errors["gauss_newton"] < errors["best_fits"]
    assert made.with_coulomb.velocity[0, -1] > made.with_weertman.velocity[0, -1]
    assert made.warmed.thickness[-1, -1] < made.with_weertman.thickness[-1, -1] - 5
    assert not made.slabs.failed.any() and np.ptp(made.slabs.thickness, axis=1).max() == 0
    assert made.learned.coefficients[:, 0, 0].std() < 0.8 * 0.05  # narrower than the prior
    exact = made.problem.as_rows(made.fit.draw(made.problem, 4000, np.random.default_rng(1)))
    assert made.chains.std(axis=(0, 1)) == pytest.approx(exact.std(axis=0), rel=0.35)
    assert made.summary["mean"].values.astype(float) == pytest.approx(made.three_places.bed.mean("member"), abs=5)
    assert made.sensitivity.sel(distance=slice(100e3, 250e3)).median() == pytest.approx(-3, abs=0.2)


def test_the_readmes_figures_are_those_of_the_stored_results():
    readme = text(ROOT / "README.md")
    assert refreshed(readme) == readme and headlines() in readme
