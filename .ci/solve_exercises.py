"""Put each notebook's solution in place of its exercise, so that executing it runs the check."""

import sys

import jupytext

for path in sys.argv[1:]:
    notebook = jupytext.read(path)
    tagged = {tag: cell for cell in notebook.cells for tag in cell.metadata.get("tags", [])}
    tagged["exercise"].source = tagged["solution"].source.split("```python\n")[1].split("\n```")[0]
    jupytext.write(notebook, path, fmt="py:percent")
