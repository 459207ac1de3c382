"""Put the notebooks, the manual and the stored results in the wheel. All other settings are in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

SHIPPED = ("notebooks/[0-9]*.py", "notebooks/[0-9]*.ipynb", "notebooks/jupytext.toml", "docs/*.md", "docs/*.png")
STORED = ("data/published_network.npz", "data/results/*/*")


class BuildWithNotebooks(build_py):
    def run(self) -> None:
        super().run()
        for pattern in (*SHIPPED, *STORED):
            for path in Path().glob(pattern):
                target = Path(self.build_lib, "icelib", "shipped", path)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)


setup(cmdclass={"build_py": BuildWithNotebooks})
