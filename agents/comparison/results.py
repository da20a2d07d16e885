"""What an evaluation found, and its summary."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stenv.agents.comparison.statistics import Estimate, bootstrap
from stenv.agents.comparison.trial import Record
from stenv.optimizers.support.arrays import Floats
from stenv.scenario import Scenario


@dataclass(frozen=True)
class Played:
    """One method's slots: for each training seed (or None), a list of records per episode."""

    name: str
    notes: str
    seeds: dict[int | None, list[list[Record]]]

    def sums(self, field: str) -> Floats:
        """A field's total over each episode, (seeds, episodes)."""
        seeds = self.seeds.values()
        return np.array([[sum(slot[field] for slot in e) for e in episodes] for episodes in seeds])

    def records(self) -> list[Record]:
        """Every slot of every seed."""
        return [
            slot for episodes in self.seeds.values() for episode in episodes for slot in episode
        ]


@dataclass(frozen=True)
class Comparison:
    """Several methods on the same slots of one scenario."""

    scenario: Scenario
    _played: list[Played]
    _lengths: list[int]  # slots of each episode
    _bounds: Played | None  # with `lower_bound` in each record
    reference: str | None  # the method that differences are taken from
    failures: list[str]  # a message for each method that has no result

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """The rows of `summary.csv`: means per slot, with `_low` and `_high` ends."""
        return [self._summarise(played) for played in self._played]

    @cached_property
    def slots(self) -> list[dict[str, Any]]:
        """The rows of `slots.csv`."""
        rows = []
        bounds = (
            [record["lower_bound"] for record in self._bounds.records()] if self._bounds else []
        )
        for played in self._played:
            for seed, episodes in played.seeds.items():
                numbered = ((e, record) for e, episode in enumerate(episodes) for record in episode)
                for slot, (episode, record) in enumerate(numbered):
                    row: dict[str, Any] = {"method": played.name, "training_seed": seed}
                    row |= {"episode": episode, "slot": slot}
                    row |= {"miss_rate": record["missed"] / self.scenario.users}
                    row |= {
                        key: record[key] for key in ("cost", "energy_j", "missed", "decision_ms")
                    }
                    if bounds:
                        row["lower_bound"] = bounds[slot]
                    if "charge_j" in record:
                        row["charge_j"] = float(np.mean(record["charge_j"]))
                    rows.append(row)
        return rows

    def __getitem__(self, method: str) -> dict[str, Any]:
        """One method's row of the summary."""
        return {row["method"]: row for row in self.summary}[method]

    def __str__(self) -> str:
        from stenv.agents.comparison.tables import plain_table

        return plain_table(self)

    def _summarise(self, played: Played) -> dict[str, Any]:
        counts, costs = np.array(self._lengths, float), played.sums("cost")
        estimates: dict[str, Estimate] = {
            "cost": bootstrap(costs, counts),
            "energy_j": bootstrap(played.sums("energy_j"), counts),
            "miss_rate": bootstrap(played.sums("missed"), counts * self.scenario.users),
            "decision_ms": bootstrap(played.sums("decision_ms"), counts),
        }
        if self._bounds is not None:
            estimates["bound_ratio"] = bootstrap(costs, self._bounds.sums("lower_bound")[0])
        # None of these can be negative, nor a miss rate over 1, however wide the interval.
        for name, estimate in estimates.items():
            ends = np.clip(estimate[1:], 0, 1 if name == "miss_rate" else np.inf)
            estimates[name] = Estimate(estimate.mean, *ends.tolist())
        for other in self._played:
            if other.name == self.reference:
                theirs = other.sums("cost")
                own = (costs, theirs) if other is not played else (0 * costs, None)
                estimates["difference"] = bootstrap(own[0], counts, own[1])
                estimates["relative_difference"] = bootstrap(own[0], theirs.mean(axis=0), own[1])
        row: dict[str, Any] = {"method": played.name}
        row |= {name: estimate.mean for name, estimate in estimates.items()}
        for name, estimate in estimates.items():
            row |= {f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        by_seed = costs.sum(axis=1) / counts.sum()
        row |= {"best_seed_cost": float(by_seed.min()), "worst_seed_cost": float(by_seed.max())}
        row |= {"slots": sum(self._lengths), "episodes": len(counts), "training_seeds": len(costs)}
        return row | {"reference": self.reference, "notes": played.notes}
