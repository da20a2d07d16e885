"""Tuning `lyapunov` on 16 validation episodes of `orbit`: mean cost per slot, in joules.

python benchmarks/lyapunov.py
"""

import gymnasium
from common import WHOLE, header, row, run

from stenv.agents.methods.lyapunov import lyapunov

EPISODES = 16
WEIGHTS = (0, 2, 4, 6, 9, 12)


def cost(weight: float, set_point: float) -> float:
    """The mean cost of a slot."""
    env = gymnasium.make(WHOLE, scenario="orbit", split="validation")
    total, slots = 0.0, 0
    for seed in range(EPISODES):
        env.reset(seed=seed)
        truncated = False
        while not truncated:
            problem, outlook = (env.get_wrapper_attr(name) for name in ("problem", "outlook"))
            *_, truncated, info = env.step(lyapunov(problem, outlook, weight, set_point))
            total, slots = total + info["cost"], slots + 1
    return total / slots


def grid() -> None:
    """Weight 0 is `search`."""
    header("Set point", *(f"Weight {weight}" for weight in WEIGHTS))
    for set_point in (0.15, 0.3, 0.6, 1.0):
        row(set_point, *(f"{cost(weight, set_point):.1f}" for weight in WEIGHTS))


if __name__ == "__main__":
    run([grid])
