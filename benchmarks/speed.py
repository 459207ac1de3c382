"""The solver's speed and scaling, beside a plain NumPy and LAPACK loop. Run it on an idle machine.

    python benchmarks/speed.py [--beside COMMIT]

With `--beside`, the same measurements are then made of an earlier commit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgtsv

import icelib
from icelib.filters import Tuning
from icelib.methods.estimation import run_method
from icelib.osse.problem import steady_glacier
from icelib.support.randomness import Stream


def baseline(glacier: icelib.Glacier, years: int) -> np.ndarray:
    """The paper's scheme for one member, with one Picard iteration a step; returns the last thickness."""
    ice, speed, spacing = glacier.thickness.copy(), glacier.velocity.copy(), glacier.spacing
    ratio, weight = glacier.density_ratio, glacier.ice_density * glacier.gravity * 1e-6
    for _ in range(52 * years):
        grounded = glacier.bed + ratio * ice > 0
        surface = np.where(grounded, glacier.bed + ice, (1 - ratio) * ice)
        springs = glacier.stiffness * (ice[1:] + ice[:-1]) / np.cbrt((np.diff(speed) / spacing) ** 2 + 1e-12)
        drag = grounded * glacier.friction / np.cbrt(speed**2 + 1e-6)
        diagonal = np.concatenate([[1], springs[1:] + springs[:-1] + spacing**2 * drag[1:-1], springs[-1:]])
        load = np.empty_like(ice)
        load[1:-1] = weight * spacing / 2 * ice[1:-1] * (surface[:-2] - surface[2:])
        load[0], load[-1] = 0, spacing * weight * (1 - ratio) * ice[-1] * ice[-2] / 2
        upper = -springs
        upper[0] = 0
        speed = dgtsv(-springs, diagonal, upper, load)[3]
        ice[1:] += (glacier.accumulation - np.diff(speed * ice) / spacing) / 52
        ice[0] = ice[1]
    return ice


def best(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def ensemble(glacier: icelib.Glacier, members: int, refinement: int = 1) -> icelib.Glacier:
    """Copies of the glacier. More nodes lengthen its shelf, since a finer grid would also shorten the stable step."""
    extra = (0, (refinement - 1) * 2000)
    fields = {
        name: np.pad(getattr(glacier, name), extra, mode="edge")
        for name in ("bed", "friction", "thickness", "velocity")
    }
    fields["thickness"][2001:] = 50.0
    fields["bed"] = np.tile(fields["bed"], (members, 1))
    return glacier.replace(distance=glacier.spacing * np.arange(2000 * refinement + 1), **fields)


def cost(glacier: icelib.Glacier, years: int) -> np.ndarray:
    seconds = best(lambda: icelib.simulate(glacier, years), time.process_time, 2)
    tracemalloc.start()
    icelib.simulate(glacier, years)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def measure() -> None:
    glacier = steady_glacier(2001, "node").replace(stiffness=0.3)
    ours = icelib.simulate(glacier, 20, grounding_line="node").thickness.values[-1]
    print(f"The two codes differ by {np.sqrt(np.mean((ours - baseline(glacier, 20)) ** 2)):.3f} m RMS")
    os.environ["ICELIB_THREADS"] = "1"
    many = ensemble(glacier, 256)
    # A shared machine's pace drifts, so the two codes take turns.
    turns = (lambda: baseline(glacier, 20), lambda: icelib.simulate(many, 20))
    times = np.array([[best(work, time.process_time, 1) for work in turns] for _ in range(15)]) / [1, many.members]
    plain, fast = np.median(times, axis=0)
    lower, ratio, upper = np.percentile(times[:, 0] / times[:, 1], [25, 50, 75])
    print(f"Per member: baseline {plain * 1e3:.0f} ms, icelib {fast * 1e3:.2f} ms")
    print(f"Their ratio: {ratio:.0f}, with quartiles {lower:.0f} and {upper:.0f} (target 50)")
    print(f"A single member: {best(lambda: icelib.simulate(glacier, 20)):.3f} s (target 0.1)")
    distance = np.linspace(0, 400e3, 1001)
    violent = icelib.Glacier(distance, bed=-300 - 0.001 * distance, thickness=1800 - 0.004 * distance)
    print(f"The README's glacier: {best(lambda: icelib.simulate(violent, 20)):.2f} s (target 1)")
    own = many.replace(sliding=lambda speed, friction, height: friction * np.cbrt(speed))
    icelib.simulate(own, 0)  # compiles it
    turns = (lambda: icelib.simulate(own, 20), lambda: icelib.simulate(many, 20))
    times = np.array([[best(work, time.process_time, 1) for work in turns] for _ in range(15)])
    print(f"Weertman's law as a function: {np.median(times[:, 0] / times[:, 1]):.2f} times the time (target 1.25)")
    usual = cost(ensemble(glacier, 32), 20)
    for name, larger in {"nodes": (32, 10, 20), "years": (32, 1, 200), "members": (320, 1, 20)}.items():
        seconds, memory = cost(ensemble(glacier, *larger[:2]), larger[2]) / usual
        print(f"Ten times the {name}: {seconds:.1f} times the time, {memory:.1f} times the memory")
    one = best(lambda: icelib.simulate(many, 20), repeats=5)
    os.environ["ICELIB_THREADS"] = "2"
    print(f"Two threads: {one / best(lambda: icelib.simulate(many, 20), repeats=5):.2f} times one (target 1.8)")
    problem = icelib.osse_problem()
    observations = problem.simulate(0, Stream.TUNING, [0]).observations[0]
    seconds = best(
        lambda: run_method("aug_enkf", problem, observations, 1000, Tuning(), np.random.default_rng(0)), repeats=1
    )
    print(f"A 1000-member augmented EnKF: {seconds:.1f} s (target 8)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="COMMIT")
    commit, environment = parser.parse_args().beside, dict(os.environ)
    measure()
    if commit:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", commit, "icelib"])
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            print(f"At {commit}:", flush=True)
            subprocess.run([sys.executable, __file__], env=environment | {"PYTHONPATH": folder}, check=True)


if __name__ == "__main__":
    main()
