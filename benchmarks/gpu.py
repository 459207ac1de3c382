"""The paper's own network with its own settings, beside icelib's, on the paper's 50,000 runs of 2001 nodes.

    KERAS_BACKEND=jax python benchmarks/gpu.py
    python benchmarks/gpu.py --nodes 101 --centres 25 --out runs/paper-cnn

The first is for a GPU, and needs 12 GB of disk and 14 of memory. It needs no TensorFlow, NetCDF or maps. Most of its
time goes on the filters of stage two, which use no GPU. `--brief` omits those, icelib's network and the checkpoints.
The second takes the same training steps on a coarse grid, in an hour and a half of one core. Run either again to
resume after the last epoch. The folder's CSV and JSON files are all that data/results keeps.
"""

import argparse
import json
import logging
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

import icelib
from icelib import scores
from icelib.neural import Network, train
from icelib.neural.backend import backend_name, device_name
from icelib.neural.training import stage_one
from icelib.osse.comparison import Comparison, Tally
from icelib.osse.run import score_networks
from icelib.problem import Problem, Stream, build_bank, generator
from icelib.support.folder import run_folder, write_failures, write_json, write_scores, write_table
from icelib.support.parallel import keep_freed_memory
from icelib.support.presets import PRESETS, Preset

PAPERS_EPOCHS = 30


@contextmanager
def recorded(path: Path, step: str) -> Iterator[None]:
    """Add a step's time and the peak of memory to a file, so that a resumed run counts all its parts."""
    started = time.perf_counter()
    try:
        yield
    finally:
        record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"seconds": {}, "peak_gb": 0}
        record["seconds"][step] = round(record["seconds"].get(step, 0) + time.perf_counter() - started, 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        record |= {
            "peak_gb": max(record["peak_gb"], round(peak, 2)),
            "backend": backend_name(),
            "device": device_name(),
        }
        write_json(path, record)


def table_one(
    problem: Problem, network: Network, truths: dict[int, xr.Dataset], sizes: Preset, folder: Path
) -> tuple[Tally, int]:
    """Both stages on the first test cases, as in the paper's Table 1, and how many of the filters' members failed."""
    cases = sorted(truths)[: sizes.filter_cases]
    comparison = Comparison(problem, sizes, 0, folder, {"npi": cases})
    for case, seen in zip(cases, problem.simulate(0, Stream.TEST, cases).observations, strict=True):
        comparison.posterior[case] = network.sample(seen, sizes.draws, generator(0, Stream.POSTERIOR, case))
    comparison.run(None)
    few = {case: truths[case] for case in cases}
    return Tally.of([folder.name], few, lambda _, case: comparison.draws("npi", case)), comparison.failures()["npi"]


def main() -> None:
    full, parser = PRESETS["full"], argparse.ArgumentParser(description=__doc__)
    defaults = {"nodes": full.nodes, "centres": full.centres, "runs": full.runs, "cases": full.test_cases}
    for name, default in (defaults | {"members": full.state_members, "epochs": PAPERS_EPOCHS}).items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--brief", action="store_true", help="only the paper's stage one, which cannot be resumed")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu"))
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("icelib").setLevel(logging.INFO)
    keep_freed_memory()
    sizes = replace(full, nodes=options.nodes, centres=options.centres, runs=options.runs, test_cases=options.cases)
    sizes = replace(sizes, state_members=options.members, filter_cases=min(full.filter_cases, options.cases // 2))
    trainings = {
        "npi": {"epochs": min(sizes.epochs, options.epochs)},
        "npi_paper_cnn": {"epochs": options.epochs, "architecture": "paper"},
    }
    if options.brief:
        del trainings["npi"]
    settings = {"study": "papers_network", "synthetic": True, "preset": asdict(sizes), "trainings": trainings}
    with run_folder(options.out, settings) as folder:
        problem, networks, machine = icelib.osse_problem("published", sizes), {}, folder / "machine.json"
        for name, training in trainings.items():
            with recorded(machine, f"bank of {name}"):  # one seed gives the same simulations; only the pooling differs
                bank = build_bank(problem, sizes.runs, folder / "banks" / name, pooled=name == "npi")
            with recorded(machine, f"training of {name}"):
                trainer = train if options.brief else partial(stage_one, path=folder / f"{name}.npz")
                networks[name] = trainer(bank, seed=0, **training)
        history = pd.DataFrame({"method": name} | row for name, network in networks.items() for row in network.history)
        write_table(folder / "training.csv", history)
        with recorded(machine, "scoring"):
            many, truths = score_networks(problem, networks, sizes.test_cases, seed=0)
            write_scores(folder, many.table)  # now, so that a machine that is lost in the long filters leaves these
            tables, failures = [many.table], {"bank": bank.failed, "test_cases": sizes.test_cases - len(truths)}
            for name, network in () if options.brief else networks.items():
                few, failures[name] = table_one(problem, network, truths, sizes, folder / "filters" / name)
                tables.append(few.table)
        table = pd.concat(tables, ignore_index=True)
        write_failures(folder, failures)
        write_scores(folder, table)
    print(history.round(1).to_string(), scores.readable(table).to_string(), machine.read_text(), sep="\n")


if __name__ == "__main__":
    main()
