"""How long the commands take, and their peak memory, beside an earlier commit's. Run it on an idle Linux machine.

    python benchmarks/waits.py --beside 4e4b665 [--only infer map]

`infer` needs the downloads, and `map` the folder maps/pine_island_sparse in ICELIB_DATA.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import icelib
from icelib.datasets.thwaites import load_site
from icelib.io.catalogue import data_folder

CHECKOUT = Path(__file__).resolve().parent.parent
TURNS = {"infer": 4, "map": 4, "osse": 2}
# Each of the solver's kernels, so that neither code is timed while it compiles.
COMPILE = """
import icelib
for members, precision in ((1, "float32"), (1, "float64"), (32, "float32")):
    icelib.simulate(icelib.Glacier([0, 1e4, 2e4], [[0]] * members, 500), 1, precision=precision)
"""


def arguments(work: str, scratch: Path) -> list[str]:
    if work == "infer":
        icelib.write_flowline(load_site("itslive").flowline, scratch / "line.csv")
        # Older releases refuse a newer format's number, though this table holds nothing new.
        lines = (scratch / "line.csv").read_text().splitlines()
        (scratch / "line.csv").write_text("\n".join(line for line in lines if "format_version" not in line))
        return ["infer", str(scratch / "line.csv")]
    if work == "map":
        case = data_folder() / "maps" / "pine_island_sparse"
        return ["map", str(case / "grid.nc"), "--picks", str(case / "given.csv")]
    return ["osse", "--preset", "quick"]


def measured(source: Path, command: list[str], out: Path) -> tuple[float, float]:
    """Seconds and gigabytes of one command, run from the code in `source` into the new folder `out`."""
    out.mkdir(parents=True)  # a folder that is already there would be resumed
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", "icelib", *command, "--out", str(out)], cwd=source, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"icelib {' '.join(command)} failed in {source}.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def compare(work: str, earlier: Path, runs: Path) -> None:
    """A shared machine's pace drifts, so the two codes take turns, and each keeps its best."""
    command, sources = arguments(work, earlier), {"before": earlier, "now": CHECKOUT}
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in sources}
    for turn in range(TURNS[work]):
        for name, source in sources.items():
            results[name].append(measured(source, command, runs / f"{work}-{name}-{turn}"))
    (before, memory_before), (now, memory) = min(results["before"]), min(results["now"])
    print(f"{work}: {now:.1f} s and {memory:.2f} GB, beside {before:.1f} s and {memory_before:.2f} GB", end="")
    print(f": {now / before:.2f} of the time")
    ratios = [new[0] / old[0] for old, new in zip(results["before"], results["now"], strict=True)]
    print(f"  single turns gave {min(ratios):.2f} to {max(ratios):.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", required=True, metavar="COMMIT")
    parser.add_argument("--only", nargs="+", choices=TURNS, default=TURNS)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the runs there")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        earlier = Path(name)
        archive = subprocess.check_output(["git", "archive", options.beside, "icelib"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for source in (earlier, CHECKOUT):
            subprocess.run([sys.executable, "-c", COMPILE], cwd=source, check=True)
        for work in options.only:
            compare(work, earlier, (options.keep or earlier).resolve())


if __name__ == "__main__":
    main()
