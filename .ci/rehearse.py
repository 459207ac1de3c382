"""Rewrite notebooks so that executing each one rehearses it twice: as it is, and with every constant changed.

Each exercise is first left unanswered, and then given its solution and each of its known mistakes.
"""

import ast
import sys
import tomllib
from pathlib import Path

import jupytext
from nbformat.v4 import new_code_cell

HERE = Path(__file__).resolve().parent
OTHER_VALUES = tomllib.loads((HERE / "other_values.toml").read_text(encoding="utf-8"))
PREAMBLE = f"import sys; sys.path.insert(0, {str(HERE)!r}); import rehearsal"


def constants(source):
    """The statements of a cell that set a name in capitals, by that name."""
    statements = [node for node in ast.parse(source).body if isinstance(node, ast.Assign | ast.AnnAssign)]
    return {
        name.id: statement
        for statement in statements
        for name in ast.walk(statement)
        if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store) and name.id.isupper()
    }


def changed(source, values):
    """A cell with each constant at its other value."""
    lines = source.splitlines()
    for name, statement in reversed(constants(source).items()):
        if name not in values:
            raise SystemExit(f"{name} has no other value; give it one in .ci/other_values.toml.")
        lines[statement.lineno - 1 : statement.end_lineno] = [f"{name} = {values[name]}"]
    return "\n".join(lines)


def one_pass(notebook, values=None):
    """Cells that run a notebook once: with these values of its constants, or else as it is."""
    check = None
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "solution" in tags:
            solution = cell.source.split("```python\n")[1].split("\n```")[0]
            yield new_code_cell(f"{solution}\nwith rehearsal.strict_checks():\n    exec({check!r})")
        elif cell.cell_type == "code":
            source, check = cell.source, cell.source if "check" in tags else check
            if values is None:
                yield new_code_cell(source, metadata={"tags": [*tags, "first"]})
                yield new_code_cell(f"rehearsal.again({source!r})", metadata={"tags": [*tags, "again"]})
            else:
                yield new_code_cell(changed(source, values))


def main():
    for path in map(Path, sys.argv[1:]):
        notebook = jupytext.read(path)
        forget = new_code_cell('get_ipython().run_line_magic("reset", "-f")\nimport rehearsal')
        has_constants = any(constants(cell.source) for cell in notebook.cells if cell.cell_type == "code")
        second = one_pass(notebook, OTHER_VALUES.get(path.stem, {})) if has_constants else []
        notebook.cells = [new_code_cell(PREAMBLE), *one_pass(notebook), forget, *second]
        jupytext.write(notebook, path, fmt="py:percent")


if __name__ == "__main__":
    main()
