"""Admission: which tasks of an assignment can be served. docs/model.md states the rule."""

import math

import numpy as np

from stenv.optimizers.kernels.allocation import (
    Plan,
    restart,
    task_of,
    tighten,
    update_beamformers,
    update_gains,
    update_powers,
)
from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.sic import Whitener, whiten_at
from stenv.optimizers.kernels.slot import Slot, task_on
from stenv.optimizers.kernels.task import full_power_price, need_hz

MAX_ROUNDS = 300
SETTLED = 1e-5
"""Powers have converged when no gain changes by more than this, relative."""


@kernel
def settle(slot: Slot, plan: Plan, work: Whitener, adapt_beams: bool) -> float:
    """Iterate powers and interference. The energy; infinite if a node fails."""
    loads = plan.loads
    for turn in range(MAX_ROUNDS):
        update_powers(slot, plan)
        if adapt_beams:
            update_beamformers(slot, plan, work)
        if update_gains(plan) < SETTLED or turn == MAX_ROUNDS - 1:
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
def _pinned(slot: Slot, plan: Plan) -> bool:
    """Whether all ground users want full power even unhindered, and so at any interference."""
    for user in range(len(plan.beams)):
        node = plan.target[user]
        if node < len(plan.loads):
            link = slot.links[user, node]
            task = task_on(slot.users[user], slot.nodes[node], link, link.gain)
            if not full_power_price(task, 0.0) <= 0:
                return False
    return True


@kernel
def _drop_pinned(slot: Slot, plan: Plan, work: Whitener, user: int) -> None:
    """Drop `user` and all who would follow, as the rule does, while no power can change.

    A drop then only lowers needs, so old ones are upper bounds, and only the node that seems to
    hold the largest has to be brought up to date.
    """
    nodes, ground, shares = len(plan.loads), len(plan.beams), plan.shares
    heard = np.zeros(nodes, np.int64)  # the ground users dropped when each was last up to date
    silenced = 0
    while user >= 0:
        node = plan.target[user]
        if heard[node] == silenced:
            plan.target[user], plan.power_w[user] = nodes, 0.0
            silenced += user < ground
        else:
            heard[node] = silenced
            for row in range(whiten_at(slot, plan.target, plan.power_w, node, work)):
                if plan.target[work.order[row]] == node:
                    shares[work.order[row]].gain = work.gain[row]
        other, needs = plan.loads[node].first, 0.0
        while other >= 0:
            if plan.target[other] == node:
                needs += need_hz(task_of(slot, shares, other, node))
            other = shares[other].next
        plan.loads[node].failing = needs > slot.nodes[node].cpu_hz
        user = neediest(slot, plan)


@kernel
def admit(slot: Slot, plan: Plan, work: Whitener) -> float:
    """Drop tasks until the rest can be served; their energy, each user minding only itself."""
    while True:
        restart(slot, plan)
        energy = settle(slot, plan, work, True)
        user = neediest(slot, plan)
        if user < 0:
            return energy
        if _pinned(slot, plan):
            _drop_pinned(slot, plan, work, user)
        else:
            plan.target[user] = len(plan.loads)
