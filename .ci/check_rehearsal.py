"""Fail if a rehearsed notebook warned as it stands, or printed other numbers when a cell was run again.

A cell may warn only if it is tagged `warns`, which says that the text beside it explains why.
"""

import re
import sys

import nbformat
import numpy as np

NOT_REPEATED = "Too slow to repeat."  # as rehearsal.again prints it


def printed(cell):
    texts = [output.get("text") or output.data.get("text/plain", "") for output in cell.outputs]
    return "\n".join(text for text, output in zip(texts, cell.outputs, strict=True) if output.get("name") != "stderr")


def numbers(cell):
    text = re.sub(r"<[^>]*>", "", printed(cell))  # without the addresses of figures
    return np.array(re.findall(r"-?\d+\.?\d*", text), float)


def faults(cells):
    firsts, seconds = ([cell for cell in cells if tag in cell.metadata.get("tags", [])] for tag in ("first", "again"))
    if not firsts:
        yield "it was not rehearsed"
    for first, second in zip(firsts, seconds, strict=True):
        tags, start = first.metadata.get("tags", []), first.source.splitlines()[0]
        warned = [output.text for output in first.outputs + second.outputs if output.get("name") == "stderr"]
        if warned and "warns" not in tags:
            yield f"the cell that starts {start!r} warned: {warned[0]}"
        before, after = numbers(first), numbers(second)
        is_compared = "interactive" not in tags and printed(second).strip() != NOT_REPEATED
        if is_compared and (before.shape != after.shape or not np.allclose(before, after, rtol=0.05)):
            yield f"the cell that starts {start!r} printed\n{printed(first)}\nand then\n{printed(second)}"


found = [f"{path}: {fault}" for path in sys.argv[1:] for fault in faults(nbformat.read(path, as_version=4).cells)]
sys.exit("\n".join(found) or None)
