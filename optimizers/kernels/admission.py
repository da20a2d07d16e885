"""Admission: which tasks of an assignment can be served. docs/model.md states the rule."""

import math

from stenv.optimizers.kernels.allocation import (
    Plan,
    aim,
    listen,
    respond,
    restart,
    task_of,
    tighten,
)
from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.sic import Whitener
from stenv.optimizers.kernels.slot import Slot
from stenv.optimizers.kernels.task import need_hz

MAX_ROUNDS = 300
SETTLED = 1e-5
"""Powers have converged when no gain changes by more than this, relative."""


@kernel
def settle(slot: Slot, plan: Plan, work: Whitener, adapt_beams: bool) -> float:
    """Iterate powers and interference. The energy; infinite if a node fails."""
    loads = plan.loads
    for turn in range(MAX_ROUNDS):
        respond(slot, plan)
        if adapt_beams:
            aim(slot, plan, work)
        if listen(plan) < SETTLED or turn == MAX_ROUNDS - 1:
            energy, fits = tighten(slot, plan)
            if fits:
                for node in range(len(loads)):
                    if loads[node].failing:
                        return math.inf
                return energy
    # No fixed point in sight: a node that is still over its capacity counts as failing.
    for node in range(len(loads)):
        user, used = loads[node].first, 0.0
        while user >= 0:
            used += plan.shares[user].cpu_hz
            user = plan.shares[user].next
        loads[node].failing |= used > slot.nodes[node].cpu_hz
    return math.inf


@kernel
def neediest(slot: Slot, plan: Plan) -> int:
    """The task to drop: the largest need on a failing node; then more cycles, then higher index."""
    chosen, worst = -1, (-1.0, -1.0)
    for user in range(len(plan.target)):
        node = plan.target[user]
        if node < len(plan.loads) and plan.loads[node].failing:
            task = task_of(slot, plan.shares, user, node)
            if (need_hz(task), task.cycles) >= worst:
                chosen, worst = user, (need_hz(task), task.cycles)
    return chosen


@kernel
def admit(slot: Slot, plan: Plan, work: Whitener, adapt_beams: bool) -> float:
    """Drop tasks until the rest can be served; their energy, each user minding only itself."""
    while True:
        restart(slot, plan)
        energy = settle(slot, plan, work, adapt_beams)
        user = neediest(slot, plan)
        if user < 0:
            return energy
        plan.target[user] = len(plan.loads)
