"""A real JupyterLab: what saving a notebook writes, and sliders like notebook 1's in a headless browser."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
import requests

from icelib.cli import main

pytestmark = pytest.mark.slow

SETTING_UP = """
import icelib
glacier = icelib.course.synthetic_glacier(101)
def run(stiffness, friction_factor):
    return icelib.simulate(glacier.replace(stiffness=stiffness, friction=friction_factor * glacier.friction), 5)
"""
SLIDER_CELL = "icelib.plots.explore.sliders(run, stiffness=(0.2, 0.4, 0.6), friction_factor=(0.5, 1, 2))"

KERNEL = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
# A cell that runs again may load Bokeh again, and the plot may belong to either copy.
KEEP_EVERY_BOKEH = """window.copies = [];
Object.defineProperty(window, "Bokeh", {
    get: () => copies.at(-1), set: copy => copies.push(copy), configurable: true})"""
MODELS = "[...([...new Set(copies)].flatMap(copy => copy?.documents ?? []).at(-1)?.all_models ?? [])]"
FRONT_SPEED = f"() => {MODELS}.find(model => model.data?.speed)?.data.speed.at(-1)"
SLIDERS = f"""() => {MODELS}.filter(model => model.type == "Slider")
    .sort((first, second) => first.start - second.start).map(model => model.value)"""
TOP_EDGE = f"() => Math.max(...{MODELS}.filter(model => model.type == 'Figure').map(model => model.y_range.end))"
LEFT_EDGE = f"() => {MODELS}.find(model => model.type == 'Figure').x_range.start"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def lab(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    private = {
        name: str(tmp_path / ".jupyter" / name)
        for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR")
    }
    environment = os.environ | private | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
        "--IdentityProvider.token=test",
        "--expose-app-in-browser",
    ]
    options += [
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    with subprocess.Popen([sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=environment) as server:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
        server.terminate()


def test_saving_a_notebook_writes_its_own_script_and_under_another_name_touches_no_other_file(lab, tmp_path):
    assert main(["notebooks", str(tmp_path), "--no-lab"]) == 0
    browser = requests.Session()
    browser.trust_env, browser.params = False, {"token": "test"}
    notebook = browser.get(f"{lab}/api/contents/00_tour.ipynb").json()["content"]
    notebook["cells"].append(nbformat.v4.new_code_cell("edited = True"))

    def save_as(name):
        browser.put(f"{lab}/api/contents/{name}", json={"type": "notebook", "content": notebook}).raise_for_status()

    for name in ("project", "00_tour_mine", "my_00_tour", "00_tour-Copy1"):
        (tmp_path / f"{name}.py").write_text("mine = 1\n")
        before = {path: path.read_bytes() for path in tmp_path.glob("*.*") if path.is_file()}
        save_as(f"{name}.ipynb")
        assert all(path.read_bytes() == content for path, content in before.items())
        reopened = browser.get(f"{lab}/api/contents/{name}.ipynb").json()["content"]
        assert reopened["cells"][-1]["source"] == "edited = True"
    save_as("00_tour.ipynb")
    assert "edited = True" in (tmp_path / "00_tour.py").read_text("utf-8")


def run_all(page):
    page.evaluate("() => jupyterapp.commands.execute('notebook:run-all-cells')")
    wait_for_plot(page)


def settle(page):
    """Wait until the kernel has answered all that was sent before, and the page has drawn it."""
    for _ in range(2):  # an answer may make the page send one more message
        page.evaluate(f"() => {KERNEL}.requestExecute({{code: ''}}).done.then(() => null)")
        page.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def wait_for_plot(page):
    page.locator(".noUi-handle").first.wait_for()
    page.wait_for_function(f"() => ({FRONT_SPEED})() > 0 && {KERNEL}?.connectionStatus == 'connected'")
    settle(page)


def move(page, slider, share):
    """Click a slider at a share of its length. Return the sliders' values, and the speed that is then plotted."""
    before, track = page.evaluate(FRONT_SPEED), page.locator(".noUi-base").nth(slider)
    track.click(position={"x": share * track.bounding_box()["width"], "y": 3})
    page.wait_for_function(f"before => ({FRONT_SPEED})() != before", arg=before)
    settle(page)
    return page.evaluate(SLIDERS), page.evaluate(FRONT_SPEED)


def front_speed(stiffness, friction_factor):
    names = {}
    exec(SETTING_UP, names)
    return names["run"](stiffness, friction_factor).velocity[-1, -1].item()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_plot_is_that_of_the_sliders_after_a_rerun_and_a_reload(lab, tmp_path):
    from playwright.sync_api import sync_playwright

    cells = [nbformat.v4.new_code_cell(source) for source in (SETTING_UP, SLIDER_CELL)]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "sliders.ipynb")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1500, "height": 1300})
        page.set_default_timeout(120_000)
        page.route(lambda url: url.startswith("http") and "//127.0.0.1" not in url, lambda route: route.abort())
        page.add_init_script(KEEP_EVERY_BOKEH)
        page.goto(f"{lab}/lab/tree/sliders.ipynb?token=test")
        page.wait_for_function(f"() => {KERNEL}?.status == 'idle'")
        run_all(page)
        page.evaluate("() => jupyterapp.commands.execute('apputils:change-theme', {theme: 'JupyterLab Dark'})")
        run_all(page)
        values, speed = move(page, 1, 0.9)
        assert values[1] > 1.5 and speed == pytest.approx(front_speed(*values), rel=1e-4)

        page.evaluate("() => jupyterapp.commands.execute('docmanager:save')")
        page.reload()
        wait_for_plot(page)
        assert page.evaluate(FRONT_SPEED) == pytest.approx(front_speed(*page.evaluate(SLIDERS)), rel=1e-4)
        assert page.evaluate(TOP_EDGE) > page.evaluate(FRONT_SPEED) > page.evaluate(TOP_EDGE) / 2
        whole = page.evaluate(LEFT_EDGE)
        box = page.locator(".bk-Figure").last.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 3)
        page.mouse.wheel(0, -200)
        page.wait_for_function(f"whole => ({LEFT_EDGE})() > whole", arg=whole)
        settle(page)
        zoomed = page.evaluate(LEFT_EDGE)
        values, speed = move(page, 0, 0.1)
        page.screenshot(path=tmp_path / "lab.png")
        assert speed == pytest.approx(front_speed(*values), rel=1e-4) and page.evaluate(LEFT_EDGE) == zoomed
        assert page.evaluate(f"() => {MODELS}.some(model => model.type == 'HoverTool')")
        assert page.evaluate(f"() => {MODELS}.some(model => model.text?.includes?.('ends at {speed:.0f}'))")
        label = page.locator(".bk-slider-title").first
        assert "Stiffness (MPa" in label.inner_text()
        assert label.evaluate("label => getComputedStyle(label).color") == "rgb(0, 0, 0)"
        assert page.locator(".jp-OutputArea-output[data-mime-type='application/vnd.jupyter.error']").count() == 0
        browser.close()
