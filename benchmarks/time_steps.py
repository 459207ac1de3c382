"""How far the default steps leave the solver from a run in very short ones, and its order of convergence in time.

python benchmarks/time_steps.py
"""

import sys
from pathlib import Path

import numpy as np

import icelib
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.stepping import History

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from test_solver_settings import random_glacier

YEARS, GLACIERS = 20, 100
CONVERGED = Numerics(time_step=1 / 8000, precision="float64")


def errors(run: History, fine: History) -> tuple[float, float]:
    """The largest in any year: of the thickness (m), and of the speed as a share of itself plus 10 m/yr."""
    speed = np.abs(run.velocity - fine.velocity) / (np.abs(fine.velocity) + 10)
    return np.abs(run.thickness - fine.thickness).max(), speed.max()


def with_both_schemes(glacier: icelib.Glacier) -> list[tuple[float, float]]:
    fine = integrate(glacier, YEARS, CONVERGED)
    return [errors(integrate(glacier, YEARS, Numerics(adaptive=adaptive)), fine) for adaptive in (True, False)]


def main() -> None:
    distance = np.linspace(0, 400e3, 1001)
    readme = icelib.Glacier(distance, bed=-300 - 0.001 * distance, thickness=1800 - 0.004 * distance)
    found = np.array([with_both_schemes(random_glacier(seed)) for seed in range(100, 100 + GLACIERS)])
    rows = {
        "The README's glacier": with_both_schemes(readme),
        "Random glaciers, median": np.nanmedian(found, axis=0),
        "Random glaciers, worst": np.nanmax(found, axis=0),
    }
    for name, (default, weekly) in rows.items():
        print(f"{name}: {default[0]:.2g} m and {default[1]:.1%}; in weekly steps {weekly[0]:.3g} m and {weekly[1]:.0%}")
    print(f"Over 3 m or 5 %: {(found[:, 0] > [3, 0.05]).any(axis=1).sum()}. Failed: {np.isnan(found[..., 0]).sum(0)}")

    steady = icelib.spin_up(icelib.Glacier(np.linspace(0, 100e3, 51), bed=0.0, thickness=500.0))
    snowier, steps = steady.replace(accumulation=1.0), 1 / np.array([8, 16, 32, 64])
    fine = integrate(snowier, YEARS, CONVERGED)
    runs = [integrate(snowier, YEARS, Numerics(time_step=step, precision="float64")) for step in steps]
    order = np.polyfit(np.log(steps), np.log([errors(run, fine)[0] for run in runs]), 1)[0]
    print(f"Order in time: {order:.2f}")


if __name__ == "__main__":
    main()
