"""The shipped agents on larger systems, beside rules that learn nothing.

python benchmarks/learning.py
"""

import dataclasses
from typing import Any

from common import header, row, run

from stenv import Scenario, load_scenario
from stenv.agents import Comparison, evaluate

SLOTS = 20_000
LARGER_SLOTS = {2: 1000, 5: 500}
"""By how many times the size. A slot costs far more there, and the differences are far larger."""

RULES = {f"`{name}`": name for name in ("masked-random", "first-fit", "packing", "search")}


def _above(found: Comparison, reference: str) -> dict[str, str]:
    """Each method's cost above the reference's, in per cent, with its paired interval."""
    cells = {}
    for own in dataclasses.replace(found, reference=reference).summary:
        mean, low, high = (100 * own[f"relative_difference{end}"] for end in ("", "_low", "_high"))
        cells[own["method"]] = f"{mean:+.2f} [{low:+.2f}, {high:+.2f}]"
    return cells | {reference: "0"}


def table(
    title: str, methods: dict[str, Any], scenario: Scenario | str, slots: int = SLOTS
) -> None:
    """Some methods and the rules, on evaluation slots."""
    found = evaluate(methods | RULES, scenario, slots=slots, bound=False)
    if found.failures:
        raise SystemExit("\n".join(found.failures))
    columns = [_above(found, reference) for reference in ("`search`", "`packing`")]
    header(f"{title}, {slots:,} slots", "Above `search` (%)", "Above `packing` (%)", "Time (ms)")
    for name in methods | RULES:
        row(name, *(cells[name] for cells in columns), f"{found[name]['decision_ms']:.2f}")


def larger() -> None:
    """`congested` with more users and nodes."""
    base = load_scenario("congested")
    counts = ("ground_users", "space_users", "base_stations", "satellites")
    for times, slots in LARGER_SLOTS.items():
        keys = {name: times * getattr(base, name) for name in counts}
        agents = {f"`{name}`": name for name in ("ppo", "ppo-v1")}
        table(f"{times} times the size", agents, base.replace(episode_slots=2, **keys), slots)


if __name__ == "__main__":
    run([larger])
