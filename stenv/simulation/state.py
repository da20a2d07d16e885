"""A slot while it is being decided: whose turn it is, and what each node has left."""

import math
from typing import NamedTuple

import numpy as np

from stenv.layout import Layout
from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.sic import link_gains
from stenv.optimizers.kernels.slot import Slot, decision_order, need_and_cost, record
from stenv.optimizers.support.arrays import Ints, Records
from stenv.simulation.features import GROUPS

# "Crowded" values hold with every ground user interfering at full power. `least_*` are over the
# user's links. `served_by` and `last_target` tell who served the user in the slot before: by
# identity, and by present index (-1 for nobody, or for a satellite that has set).
USER_STATE = record(
    "least_need_hz least_energy_j least_crowded_j", "cheapest served_by last_target last_choice"
)
# `free_*` and `promised_j` move with each turn. `harvest_j` is what this slot's sunlight gives.
# `load`, `drained_j` and `spilled_j` describe the slot before.
NODE_STATE = record(
    "free_hz crowded_free_hz promised_j charge_j battery_j harvest_j sets_in_s "
    "load drained_j spilled_j",
    "identity sunlit",
)
DEMAND = record("need_hz energy_j")
# `unit_j` scales energies in observations. `step_cost_j` is the last step's cost, and `floor_j` a
# part of it that no action could avoid. The totals are the last finished slot's. `first` and
# `stride` are `Layout.places`.
CLOCK = np.dtype(
    record(
        "unit_j cost_so_far_j step_cost_j floor_j cost energy_j start_s slot_s",
        "missed turn slot finished sequential coupled",
    ).descr
    + [(name, "i4", len(GROUPS)) for name in ("first", "stride")],
    align=True,
)


class State(NamedTuple):
    """The state of one decision, beside its `Slot`."""

    clock: Records  # (1,) of CLOCK
    user_states: Records  # (U,) of USER_STATE
    node_states: Records  # (J,) of NODE_STATE
    crowded: Records  # (U, J) of DEMAND
    order: Ints  # (U,) users in the order of their turns
    choice: Ints  # (U,) targets so far


class States(NamedTuple):
    """Several states: each field of `State`, stacked."""

    clock: Records
    user_states: Records
    node_states: Records
    crowded: Records
    order: Ints
    choice: Ints


def new_states(layout: Layout, count: int) -> States:
    """Empty states, to be observed as `layout` says."""
    users, nodes, clock = layout.users, layout.nodes, np.zeros(count, CLOCK)
    clock["sequential"], clock["coupled"] = layout.sequential, layout.coupled
    clock["first"], clock["stride"] = layout.places
    return States(
        clock=clock,
        user_states=np.zeros((count, users), USER_STATE),
        node_states=np.zeros((count, nodes), NODE_STATE),
        crowded=np.zeros((count, users, nodes), DEMAND),
        order=np.zeros((count, users), np.int64),
        choice=np.zeros((count, users), np.int64),
    )


@kernel
def state_at(states: States, index: int) -> State:
    """One of several states."""
    clock, user_states, node_states, crowded, order, choice = states
    own = clock[index : index + 1]  # Numba cannot return a lone record inside a tuple
    return State(
        own, user_states[index], node_states[index], crowded[index], order[index], choice[index]
    )


@kernel
def start_slot(slot: Slot, state: State) -> None:
    """Set the state for a new slot's first turn."""
    users, nodes, links = slot.users, slot.nodes, slot.links
    ground = slot.ground_channel.shape[0]
    decision_order(users, ground, state.order)
    power_w, penalties = np.empty(len(users)), 0.0
    for u in range(len(users)):
        power_w[u] = users[u].max_power_w
        penalties += users[u].miss_penalty_j
    gains = link_gains(slot, power_w)
    for u in range(len(users)):
        user_state = state.user_states[u]
        user_state.least_need_hz = user_state.least_energy_j = user_state.least_crowded_j = math.inf
        user_state.cheapest = state.choice[u] = len(nodes)
        for j in range(len(nodes)):
            link, crowded = links[u, j], state.crowded[u, j]
            crowded.need_hz, crowded.energy_j = link.need_hz, link.cost_j
            if u < ground and link.need_hz < math.inf:
                crowded.need_hz, crowded.energy_j = need_and_cost(
                    users[u], nodes[j], link, gains[u, j]
                )
            if link.cost_j < user_state.least_energy_j:
                user_state.least_energy_j, user_state.cheapest = link.cost_j, j
            user_state.least_need_hz = min(user_state.least_need_hz, link.need_hz)
            user_state.least_crowded_j = min(user_state.least_crowded_j, crowded.energy_j)
    for j in range(len(nodes)):
        state.node_states[j].free_hz = state.node_states[j].crowded_free_hz = nodes[j].cpu_hz
        state.node_states[j].promised_j = 0.0
    clock = state.clock[0]
    clock.turn, clock.cost_so_far_j = 0, 0.0
    clock.unit_j = penalties / len(users) if penalties > 0 else 1.0


@kernel
def drain_j(user: Records, node: Records, share_hz: float) -> float:
    """The energy that a node spends on a task, eq. (12)."""
    return float(node.energy_coefficient * user.cycles * share_hz**2)


@kernel
def take_turn(slot: Slot, state: State, target: int) -> None:
    """Send the next user's task to `target`, at the cost of its interference-free energy."""
    clock, user = state.clock[0], state.order[state.clock[0].turn]
    task = slot.users[user]
    state.choice[user], clock.step_cost_j = target, task.miss_penalty_j
    is_node = target < len(slot.nodes)
    if is_node and slot.links[user, target].need_hz <= state.node_states[target].free_hz:
        link, node = slot.links[user, target], slot.nodes[target]
        node_state = state.node_states[target]
        node_state.free_hz -= link.need_hz
        node_state.crowded_free_hz -= min(state.crowded[user, target].need_hz, node.cpu_hz)
        node_state.promised_j += drain_j(task, node, link.need_hz)
        clock.step_cost_j = link.cost_j
    clock.floor_j = min(state.user_states[user].least_energy_j, task.miss_penalty_j)
    if clock.coupled:  # there the cheapest link depends on earlier actions
        ideal_hz = task.cycles / task.deadline_s
        clock.floor_j = (
            task.weight * drain_j(task, slot.nodes[-1], ideal_hz) if len(slot.nodes) else 0
        )
    clock.cost_so_far_j += clock.step_cost_j
    clock.turn += 1
