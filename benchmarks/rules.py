"""Tuning the simple rules, on validation episodes. Each table is of mean cost per slot, in joules.

python benchmarks/rules.py [packing lyapunov budget]
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from common import SEQUENTIAL, WHOLE, header, row, run

from stenv.agents.methods import budget as budget_rule
from stenv.agents.methods import lyapunov as lyapunov_rule
from stenv.agents.methods.packing import Weights, packing_actions

EPISODES = 16


def cost(rule: Callable[..., Any], scenario: str, episodes: int = EPISODES) -> float:
    """The mean cost of a slot under a rule of the problem and the outlook."""
    env = gymnasium.make(WHOLE, scenario=scenario, split="validation").unwrapped
    costs = []
    for seed in range(episodes):
        env.reset(seed=seed)
        truncated = False
        while not truncated:
            *_, truncated, info = env.step(rule(env.problem, env.outlook))
            costs.append(info["cost"])
    return float(np.mean(costs))


def grid(rule: Callable[..., Any], scenario: str, **axes: tuple[float, ...]) -> None:
    """A table over two of a rule's parameters."""
    (down, rows), (across, columns) = axes.items()
    header(down, *(f"{across} {value}" for value in columns))
    for first in rows:
        rules = [partial(rule, **{down: first, across: second}) for second in columns]
        row(first, *(f"{cost(each, scenario):.4g}" for each in rules))


def packing() -> None:
    """5,000 slots of `congested`."""
    header(*Weights._fields, "Cost")
    env = gymnasium.make_vec(SEQUENTIAL, 500, split="validation", episode_slots=10, threads=1)
    for weights in itertools.product((0, 0.03, 0.3), (-0.03, 0, 0.03), (-0.03, 0, 0.03)):
        observations, costs = env.reset(seed=0)[0], []
        while len(costs) < 10:
            actions = packing_actions(observations, env.layout, Weights(*weights))
            observations, *_, info = env.step(actions)
            costs += [info["cost"].mean()] if info else []
        row(*weights, f"{np.mean(costs):.1f}")


def lyapunov() -> None:
    """Weight 0 is `search`."""
    grid(lyapunov_rule.lyapunov, "orbit", set_point=(0.15, 0.3, 0.6, 1), weight=(0, 2, 4, 6, 9, 12))


def budget() -> None:
    """On `orbit`."""
    grid(budget_rule.budget, "orbit", margin=(0.9, 1.2, 1.5), slope=(1, 2, 4, 8))


if __name__ == "__main__":
    run([packing, lyapunov, budget])
