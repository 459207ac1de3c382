"""Keep only the static output of executed notebooks. Interactive output embeds data and scripts."""

import sys

import nbformat

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            interactive = "interactive" in cell.metadata.get("tags", [])
            cell.outputs = [output for output in cell.outputs if not interactive and output.get("name") != "stderr"]
    nbformat.write(notebook, path)
