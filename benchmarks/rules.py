"""Tuning the simple rules, on validation episodes. Each table is of mean cost per slot, in joules.

python benchmarks/rules.py [packing lyapunov budget max_weight size_weight]
"""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from common import SEQUENTIAL, WHOLE, header, row, run

from stenv.agents.methods import budget as budget_rule
from stenv.agents.methods import lyapunov as lyapunov_rule
from stenv.agents.methods import max_weight as max_weight_rule
from stenv.agents.methods.packing import WEIGHTS, packing_actions

EPISODES = 16


def cost(rule: Callable[..., Any], scenario: str, episodes: int = EPISODES) -> float:
    """The mean cost of a slot under a rule of the problem and the outlook."""
    env = gymnasium.make(WHOLE, scenario=scenario, split="validation").unwrapped
    costs = []
    for seed in range(episodes):
        env.reset(seed=seed)
        truncated, remembers = False, "memory" in inspect.signature(rule).parameters
        own = partial(rule, memory={}) if remembers else rule
        while not truncated:
            *_, truncated, info = env.step(own(env.problem, env.outlook))
            costs.append(info["cost"])
    return float(np.mean(costs))


def grid(
    rule: Callable[..., Any], scenario: str, episodes: int = EPISODES, **axes: tuple[float, ...]
) -> None:
    """A table over two of a rule's parameters."""
    (down, rows), (across, columns) = axes.items()
    header(down, *(f"{across} {value}" for value in columns))
    for first in rows:
        rules = [partial(rule, **{down: first, across: second}) for second in columns]
        row(first, *(f"{cost(each, scenario, episodes):.4g}" for each in rules))


def packing_grid(preset: str, episodes: int, slots: int, **axes: tuple[float, ...]) -> None:
    """A table over some of the weights for a preset. The others stay as they are shipped."""
    header(*axes, f"Cost on `{preset}`")
    keys = {"scenario": preset, "split": "validation", "episode_slots": slots}
    env = gymnasium.make_vec(SEQUENTIAL, episodes, threads=1, **keys)
    for values in itertools.product(*axes.values()):
        weights = {**WEIGHTS[preset], **dict(zip(axes, values, strict=True))}
        observations, costs = env.reset(seed=0)[0], []
        while len(costs) < slots:
            observations, *_, info = env.step(packing_actions(observations, env.layout, weights))
            costs += [info["cost"].mean()] if info else []
        row(*values, f"{np.mean(costs):.4g}")


def packing() -> None:
    """On the four presets that it has weights for."""
    small = (-0.03, 0, 0.03)
    packing_grid(
        "congested", 500, 10, peers_displaced=(0, 0.03, 0.3), waste_after=small, left_after=small
    )
    packing_grid("devices", 1000, 1, is_device=(0, -0.1, -0.15, -0.2, -0.3), coming=(0, 0.3, 0.5))
    packing_grid("queues", 20, 150, is_device=(-0.1, -0.3, -1), wanted=(0, 0.15, 0.3, 1))
    packing_grid(
        "dense", 1500, 1, free=(0, -0.03, -0.05, -0.1), coming=(0, 0.03, 0.06, 0.1), harm=(0, 0.1)
    )


def lyapunov() -> None:
    """Weight 0 is `search`."""
    grid(lyapunov_rule.lyapunov, "orbit", set_point=(0.15, 0.3, 0.6, 1), weight=(0, 2, 4, 6, 9, 12))


def budget() -> None:
    """On `orbit`."""
    grid(budget_rule.budget, "orbit", 48, margin=(1.2, 1.35, 1.5), highest=(8, 12, 30))
    grid(budget_rule.budget, "orbit", 48, margin=(1.1, 1.3), slope=(2.5, 6))


def max_weight() -> None:
    """On `queues`, where a slot takes far longer to search."""
    axes = {"base": (0, 0.3, 0.8, 2), "weight": (0.3, 0.6, 1.2, 2.4)}
    grid(max_weight_rule.max_weight, "queues", 6, **axes)


def size_weight() -> None:
    """On `queues`."""
    grid(max_weight_rule.size_weight, "queues", 4, size=(0.8, 1.4, 2), weight=(0.15, 0.3))


if __name__ == "__main__":
    run([packing, lyapunov, budget, max_weight, size_weight])
