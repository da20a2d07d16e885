"""The whole fast inner solver as one kernel."""

from typing import NamedTuple

import numpy as np

from stenv.optimizers.kernels.admission import admit
from stenv.optimizers.kernels.allocation import Plan, new_plan
from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.slot import Slot
from stenv.optimizers.support.arrays import Complexes, Floats, Ints


class Outcome(NamedTuple):
    """A `Solution` as kernels pass it around."""

    target: Ints  # (U,)
    power_w: Floats  # (U,)
    cpu_hz: Floats  # (U,)
    beams: Complexes  # (K, the larger antenna count)
    energy_j: float
    missed: int
    cost: float


@kernel
def outcome_of(slot: Slot, plan: Plan, energy_j: float) -> Outcome:
    """A finished plan with its totals."""
    cpu_hz = np.empty(len(plan.target))
    missed, cost = 0, energy_j
    for user in range(len(cpu_hz)):
        cpu_hz[user] = plan.shares[user].cpu_hz
        if plan.target[user] == len(slot.nodes):
            missed += 1
            cost += slot.users[user].miss_penalty_j
    return Outcome(plan.target, plan.power_w, cpu_hz, plan.beams, energy_j, missed, cost)


@kernel
def solve_slot(slot: Slot, target: Ints) -> Outcome:
    """Admission, then beamformers, powers and CPU shares for the tasks that remain."""
    plan, work = new_plan(slot, target)
    return outcome_of(slot, plan, admit(slot, plan, work))
