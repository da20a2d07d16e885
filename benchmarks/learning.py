"""The agents against the optimum.

    python benchmarks/learning.py [training presets larger]

`training` fills runs/benchmark, and continues it if it was stopped; `presets` needs it.
"""

from pathlib import Path
from typing import Any

from common import PRESETS, header, row, run

from stenv import load_scenario
from stenv.agents import evaluate, train
from stenv.agents.learning.folder import open_runs

RUNS = Path("runs", "benchmark")
STEPS = {"ppo": 4_000_000, "dqn": 3_000_000, "ppo-flat": 300_000}
SEEDS = (0, 1, 2)
TWICE = {"ground_users": 20, "space_users": 20, "base_stations": 4, "satellites": 6}


def training() -> None:
    """Each algorithm from reward alone, on the three presets mixed."""
    header("Algorithm", "Steps", "Longest seed, on one core")
    for algo, steps in STEPS.items():
        train(RUNS / algo, SEEDS, resume=True, algo=algo, scenario=PRESETS, steps=steps)
        longest = max(each.metrics()[-1]["seconds"] for each in open_runs(RUNS / algo))
        row(f"`{algo}`", f"{steps:,}", f"{longest / 60:.1f} min")


def _table(methods: dict[str, Any], reference: str, slots: int, **keys: int) -> None:
    """Mean cost over the reference's, with the best and worst seed; the time on `congested`."""
    scenarios = [load_scenario(preset, **keys) for preset in PRESETS]
    found = [evaluate(methods, scenario, slots=slots, bound=False) for scenario in scenarios]
    header("Method", *(f"`{preset}`" for preset in PRESETS), "Time (ms)")
    for name in methods:
        cells = []
        for comparison in found:
            own, base = comparison[name], comparison[reference]["cost"]
            spread = f" ({own['best_seed_cost'] / base:.4f} to {own['worst_seed_cost'] / base:.4f})"
            cells.append(f"{own['cost'] / base:.4f}" + spread * (own["training_seeds"] > 1))
        row(name, *cells, f"{found[1][name]['decision_ms']:.2f}")


def presets() -> None:
    """500 slots of each preset, over `optimal`."""
    methods: dict[str, Any] = {f"`{algo}`, from reward": RUNS / algo for algo in STEPS}
    methods |= {
        "shipped `ppo`": "ppo",
        "shipped `ppo`, best of 16": "ppo@16",
        "shipped `dqn`": "dqn",
    }
    methods |= {f"`{name}`": name for name in ("masked-random", "first-fit", "search", "optimal")}
    _table(methods, "`optimal`", 500)


def larger() -> None:
    """Twice the users and nodes, with no retraining: 500 slots, over `search`."""
    methods = {"shipped `ppo`": "ppo", "shipped `dqn`": "dqn"}
    _table(
        methods | {f"`{name}`": name for name in ("first-fit", "search")}, "`search`", 500, **TWICE
    )


if __name__ == "__main__":
    run([training, presets, larger])
