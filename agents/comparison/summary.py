"""A method's row of the summary: means per slot, with intervals."""

from typing import Any, Protocol

import numpy as np

from stenv.agents.comparison.played import Played
from stenv.agents.comparison.statistics import Estimate, bootstrap, slots_to_settle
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
    miss_j = dearest_miss_j(scenario, played)
    estimates: dict[str, Estimate] = {
        "cost": bootstrap(costs, counts, unseen=miss_j),
        "energy_j": bootstrap(played.sums("energy_j"), counts),
        "miss_rate": bootstrap(played.sums("missed"), counts * scenario.users, unseen=1),
        "decision_ms": bootstrap(played.sums("decision_ms"), counts),
    }
    if bounds is not None:
        estimates["bound_ratio"] = bootstrap(costs, bounds.sums("lower_bound")[0], unseen=miss_j)
    # None of these can be negative, nor a miss rate over 1, however wide the interval.
    for name, estimate in estimates.items():
        ends = np.clip(estimate[1:], 0, 1 if name == "miss_rate" else np.inf)
        estimates[name] = Estimate(estimate.mean, *ends.tolist())
    needed = np.nan
    if reference is played:
        estimates["difference"] = estimates["relative_difference"] = Estimate(0.0, 0.0, 0.0)
    elif reference is not None:
        theirs = reference.sums("cost")
        for name, weights in (("difference", counts), ("relative_difference", theirs.mean(axis=0))):
            estimates[name] = bootstrap(costs, weights, theirs, unseen=miss_j)
        needed = slots_to_settle(costs, counts, theirs, unseen=miss_j)
    row: dict[str, Any] = {"method": played.name}
    row |= {name: estimate.mean for name, estimate in estimates.items()}
    for name, estimate in estimates.items():
        row |= {f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    by_seed = costs.sum(axis=1) / counts.sum()
    row |= {"best_seed_cost": float(by_seed.min()), "worst_seed_cost": float(by_seed.max())}
    row |= {"slots": sum(played.lengths), "episodes": len(counts), "training_seeds": len(costs)}
    row |= {"reference": reference.name if reference else None, "notes": played.notes}
    return row | {"slots_to_settle": None if np.isnan(needed) else int(needed)}


def dearest_miss_j(scenario: Scenario, played: Played) -> float:
    """The most that one missed task adds to a slot's cost."""
    if "miss_penalty_j" in played.columns:  # edits and problem files may bring their own
        return float(played.columns["miss_penalty_j"].max())
    ground, space = scenario.penalties_j
    return max(ground * bool(scenario.ground_users), space * bool(scenario.space_users))
