"""What the agents learn, beside rules that learn nothing.

    python benchmarks/learning.py [training learners shipped larger]

`training` fills runs/benchmark. It and `learners` reuse what is there, and continue a run that
was stopped. Nothing is tuned on the slots that are scored.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from common import header, row, run

from stenv import Scenario, load_scenario
from stenv.agents import Comparison, evaluate, train
from stenv.agents.learning.folder import open_runs

RUNS = Path("runs", "benchmark")
ALGOS = ("ppo", "dqn", "ppo-flat")
SEEDS = (0, 1, 2)
TRAINING_SLOTS = 50_000
SLOTS = 20_000
LARGER_SLOTS = {2: 2000, 5: 400}
"""By how many times the size. A slot costs far more there, and the differences are far larger."""

RULES = {f"`{name}`": name for name in ("masked-random", "first-fit", "packing", "search")}
SHIPPED = {"shipped `ppo`": "ppo", "shipped `dqn`": "dqn"}


def _trained(algo: str) -> Path:
    """The same number of slots for each: a step of ppo-flat is a slot, of the others a user."""
    steps = TRAINING_SLOTS * (1 if algo == "ppo-flat" else Scenario().users)
    return train(RUNS / algo, SEEDS, resume=True, algo=algo, scenario="congested", steps=steps)


def training() -> None:
    """Each algorithm from reward alone, on `congested`."""
    header("Algorithm", "Slots played", "Steps", "Median seed's time, on one core")
    for algo in ALGOS:
        runs = open_runs(_trained(algo))
        seconds = np.median([each.metrics()[-1]["seconds"] for each in runs])
        row(f"`{algo}`", f"{TRAINING_SLOTS:,}", f"{runs[0].settings.steps:,}", f"{seconds:.0f} s")


def _above(found: Comparison, reference: str) -> dict[str, str]:
    """Each method's cost above the reference's, in per cent, with its paired interval."""
    cells = {}
    for own in dataclasses.replace(found, reference=reference).summary:
        mean, low, high = (100 * own[f"relative_difference{end}"] for end in ("", "_low", "_high"))
        cells[own["method"]] = f"{mean:+.2f} [{low:+.2f}, {high:+.2f}]"
    return cells | {reference: "0"}


def _table(title: str, methods: dict[str, Any], scenario: Scenario | str, slots: int) -> None:
    found = evaluate(methods | RULES, scenario, slots=slots, bound=False)
    if found.failures:
        raise SystemExit("\n".join(found.failures))
    columns = [_above(found, reference) for reference in ("`search`", "`packing`")]
    header(f"{title}, {slots:,} slots", "Above `search` (%)", "Above `packing` (%)", "Time (ms)")
    for name in methods | RULES:
        row(name, *(cells[name] for cells in columns), f"{found[name]['decision_ms']:.2f}")


def learners() -> None:
    """The algorithms at equal budgets, and the shipped agents, which trained for longer."""
    untrained = train(RUNS / "untrained", resume=True, steps=1, hyper={"learning_rate": 0})
    methods: dict[str, Any] = {f"`{algo}`, {len(SEEDS)} seeds": _trained(algo) for algo in ALGOS}
    methods |= SHIPPED | {"shipped `ppo`, best of 16": "ppo@16", "untrained network": untrained}
    _table("`congested`", methods, "congested", SLOTS)


def shipped() -> None:
    """The shipped agents where many tasks must be refused."""
    _table("`overloaded`", SHIPPED, "overloaded", SLOTS)


def larger() -> None:
    """`congested` with more users and nodes, and no retraining."""
    base = load_scenario("congested")
    counts = ("ground_users", "space_users", "base_stations", "satellites")
    for times, slots in LARGER_SLOTS.items():
        keys = {name: times * getattr(base, name) for name in counts}
        _table(f"{times} times the size", SHIPPED, base.replace(episode_slots=10, **keys), slots)


if __name__ == "__main__":
    run([training, learners, shipped, larger])
