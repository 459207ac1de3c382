"""Give a student a copy of the notebooks, and open JupyterLab on it."""

import contextlib
import subprocess
import sys
from pathlib import Path

from icelib import __version__
from icelib.support.checks import counted
from icelib.support.folder import check_writable
from icelib.support.presets import SHIPPED
from icelib.support.storage import write_bytes

TEACHERS_PAGE = "docs/teaching.md"
PAIRING = "jupytext.toml"  # pairs icelib's notebooks by their names, so that a copy under another name is not paired


def _shipped() -> tuple[list[dict[str, bytes]], dict[str, bytes]]:
    """Each notebook's two files, and the pages of the manual, by their names in a course."""
    scripts = sorted((SHIPPED / "notebooks").glob("[0-9]*.py"))
    if not scripts:
        raise FileNotFoundError(f"This install has no notebooks in {SHIPPED}; install icelib again.")
    # The script comes last, since jupytext refuses one that is the older.
    pairs = [(script.with_suffix(".ipynb"), script) for script in scripts]
    notebooks = [{path.name: path.read_bytes().replace(b"](../docs/", b"](docs/") for path in pair} for pair in pairs]
    pages = (SHIPPED / "docs").glob("*.*")
    return notebooks, {f"docs/{page.name}": page.read_bytes().replace(b"](../notebooks/", b"](../") for page in pages}


def _unsolved(name: str, content: bytes) -> bytes:
    """Either file of a notebook, without the cells that are tagged as solutions."""
    import jupytext

    form = "py:percent" if name.endswith(".py") else "ipynb"
    notebook = jupytext.reads(content.decode(), form)
    notebook.cells = [cell for cell in notebook.cells if "solution" not in cell.metadata.get("tags", [])]
    return jupytext.writes(notebook, form).encode()


def _copy(files: dict[str, bytes], folder: Path) -> bool:
    """Copy all of some files, unless one is there: jupytext would put a fresh script's cells over the student's."""
    if any((folder / name).exists() for name in files):
        return False
    try:
        for name, content in files.items():
            write_bytes(folder / name, content)
    except BaseException:
        for name in files:
            (folder / name).unlink(missing_ok=True)
        raise
    return True


def copy_notebooks(folder: Path, solutions: bool = True) -> tuple[int, int]:
    """Copy what the folder lacks, with the manual. Return how many notebooks were copied, and how many left alone."""
    notebooks, pages = _shipped()
    if not solutions:
        pages[TEACHERS_PAGE] = b"# Teaching with icelib\n\nThis page gives answers away, so a handout leaves it out.\n"
        notebooks = [{name: _unsolved(name, content) for name, content in files.items()} for files in notebooks]
    check_writable(folder / "docs")
    pages[PAIRING] = (SHIPPED / "notebooks" / PAIRING).read_bytes()
    copied = sum(_copy(files, folder) or _restore(files, folder) for files in notebooks)
    for name, content in pages.items():
        _copy({name: content}, folder)
    return copied, len(notebooks) - copied


def _restore(files: dict[str, bytes], folder: Path) -> bool:
    """Make a notebook that was deleted again from its script, which holds the student's answers."""
    import jupytext

    notebook, script = sorted(files)  # .ipynb, and then .py
    if (folder / notebook).exists():
        return False
    text = (folder / script).read_text(encoding="utf-8")
    write_bytes(folder / notebook, jupytext.writes(jupytext.reads(text, "py:percent"), "ipynb").encode())
    (folder / script).touch()  # jupytext refuses a script that is the older
    return True


def start_notebooks(folder: Path, lab: bool, solutions: bool = True) -> None:
    folder = folder.expanduser()
    copied, kept = copy_notebooks(folder, solutions)
    print(f"Copied {counted(copied, 'notebook')} to {folder}, and left {kept} as they were. Start with 00_tour.ipynb.")
    if kept:
        print(f"For fresh copies of those of icelib {__version__}, run this again with another folder.")
    if not lab:
        return
    command = [sys.executable, "-m", "jupyterlab", "--allow-root"]  # a container has no other user
    server = subprocess.Popen(command, cwd=folder)
    while server.returncode is None:
        with contextlib.suppress(KeyboardInterrupt):  # JupyterLab gets it too, and asks whether to stop
            server.wait()
    if server.returncode:
        raise RuntimeError(f"JupyterLab stopped with status {server.returncode}; its messages are above.")
