"""A method's row of the summary: means per slot, with intervals."""

from typing import Any, Protocol

import numpy as np

from stenv.agents.comparison.played import Played
from stenv.agents.comparison.statistics import Estimate, bootstrap
from stenv.scenario import Scenario


class Summarised(Protocol):
    """What a table needs of a `Comparison`, which itself prints as a table."""

    @property
    def scenario(self) -> Scenario: ...
    @property
    def lengths(self) -> list[int]: ...
    @property
    def reference(self) -> str | None: ...
    @property
    def failures(self) -> list[str]: ...
    @property
    def summary(self) -> list[dict[str, Any]]: ...


def summarise(
    played: Played, reference: Played | None, bounds: Played | None, scenario: Scenario
) -> dict[str, Any]:
    """The row of `played`, with its paired difference from `reference`."""
    counts, costs = np.array(played.lengths, float), played.sums("cost")
    estimates: dict[str, Estimate] = {
        "cost": bootstrap(costs, counts),
        "energy_j": bootstrap(played.sums("energy_j"), counts),
        "miss_rate": bootstrap(played.sums("missed"), counts * scenario.users),
        "decision_ms": bootstrap(played.sums("decision_ms"), counts),
    }
    if bounds is not None:
        estimates["bound_ratio"] = bootstrap(costs, bounds.sums("lower_bound")[0])
    # None of these can be negative, nor a miss rate over 1, however wide the interval.
    for name, estimate in estimates.items():
        ends = np.clip(estimate[1:], 0, 1 if name == "miss_rate" else np.inf)
        estimates[name] = Estimate(estimate.mean, *ends.tolist())
    if reference is not None:
        theirs = reference.sums("cost")
        own = (costs, theirs) if reference is not played else (0 * costs, None)
        estimates["difference"] = bootstrap(own[0], counts, own[1])
        estimates["relative_difference"] = bootstrap(own[0], theirs.mean(axis=0), own[1])
    row: dict[str, Any] = {"method": played.name}
    row |= {name: estimate.mean for name, estimate in estimates.items()}
    for name, estimate in estimates.items():
        row |= {f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    by_seed = costs.sum(axis=1) / counts.sum()
    row |= {"best_seed_cost": float(by_seed.min()), "worst_seed_cost": float(by_seed.max())}
    row |= {"slots": sum(played.lengths), "episodes": len(counts), "training_seeds": len(costs)}
    return row | {"reference": reference.name if reference else None, "notes": played.notes}
