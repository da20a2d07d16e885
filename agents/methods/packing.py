"""A rule on the sequential observation: what an agent can do there without learning anything."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stenv.layout import Layout
from stenv.optimizers.problem import Problem
from stenv.optimizers.support.arrays import Ints
from stenv.outlook import Rollout


class Weights(NamedTuple):
    """What each feature of an action adds to its `crowded_extra_cost`. See benchmarks/rules.py."""

    peers_displaced: float = 0.03
    waste_after: float = 0.0
    left_after: float = 0.0


WEIGHTS = Weights()


def packing_actions(observations: NDArray[Any], layout: Layout, weights: Weights = WEIGHTS) -> Ints:
    """Refuse a task that would displace another; otherwise take the allowed node of least score."""
    parts = layout.split(observations)
    actions = parts["actions"]
    scores = actions["crowded_extra_cost"] + sum(
        weight * actions[name] for name, weight in weights._asdict().items()
    )
    scores = np.where(actions["allowed"] > 0, scores, np.inf)
    scores[..., layout.nodes] = np.where(parts["task"]["displaces"] > 0, -np.inf, 1e9)
    return np.asarray(scores.argmin(axis=-1))


def packing(problem: Problem) -> Ints:
    """`packing_actions`, for each user in turn."""
    rollout = Rollout(problem, None, sequential=True)
    for _ in range(problem.users):
        rollout.play(packing_actions(rollout.observations, rollout.layout))
    return np.array(rollout.targets[0])
