"""Observations and masks. Values are written in the order that `stenv.layout` names them."""

import math

import numpy as np

from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.slot import Slot
from stenv.optimizers.support.arrays import Bools, Ints, Records, Singles
from stenv.simulation.state import State, States, drain_j, start_slot, state_at, take_turn

BOUND = 5.0
"""Every observed value is clipped to within this of zero."""
PASS_S = 300.0
_BINS = 62


@kernel
def _put(out: Singles, at: int, values: tuple[float, ...]) -> int:
    """Write clipped values from `at`, with 0 for 0 / 0; the next free place."""
    for index in range(len(values)):
        value = values[index]
        out[np.uint64(at + index)] = min(max(value, -BOUND), BOUND) if value == value else 0.0
    return at + len(values)


@kernel
def _mean_cpu_hz(nodes: Records) -> float:
    total = 0.0
    for j in range(len(nodes)):
        total += nodes[j].cpu_hz
    return total / max(len(nodes), 1)


@kernel
def _battery(node_state: Records, unit_j: float) -> tuple[float, float, float, float]:
    """Charge, sunlight, time left, and the energy that can be spent in each slot of that time."""
    charge = node_state.charge_j - node_state.promised_j
    budget = (charge / max(node_state.sets_in_s, 1.0) + node_state.harvest_j) / unit_j
    return (
        charge / node_state.battery_j,
        1.0 * node_state.sunlit,
        node_state.sets_in_s / PASS_S,
        4 * budget,
    )


@kernel
def observe_slot(slot: Slot, state: State, out: Singles, mask: Bools) -> None:
    """The whole-slot view: users, then nodes, then links."""
    users, nodes, unit = slot.users, slot.nodes, state.clock[0].unit_j
    ground, stations, _ = slot.ground_channel.shape
    mean_cpu, at = _mean_cpu_hz(nodes), 0
    for u in range(len(users)):
        demand = users[u].cycles / users[u].deadline_s / mean_cpu
        at = _put(out, at, (1.0 * (u >= ground), demand, users[u].miss_penalty_j / unit))
    for j in range(len(nodes)):
        at = _put(out, at, (1.0 * (j >= stations), nodes[j].cpu_hz / mean_cpu))
        if state.clock[0].coupled:
            at = _put(out, at, _battery(state.node_states[j], unit))
    for u in range(len(users)):
        for j in range(len(nodes)):
            link, crowded, cpu = slot.links[u, j], state.crowded[u, j], nodes[j].cpu_hz
            usable = mask[u * (len(nodes) + 1) + j] = link.need_hz < math.inf
            penalty = users[u].miss_penalty_j
            row = (
                1.0 * usable,
                min(link.need_hz / cpu, 1.0),
                (link.energy_j if usable else penalty) / unit,
                min(crowded.need_hz / cpu, 1.0),
                (crowded.energy_j if crowded.need_hz < math.inf else penalty) / unit,
                math.log(1 + link.gain * users[u].max_power_w) * (0.1 / math.log(10)),
            )
            at = _put(out, at, row)
            if state.clock[0].coupled:
                at = _put(out, at, (1.0 * (state.user_states[u].last_target == j),))
        mask[u * (len(nodes) + 1) + len(nodes)] = True


@kernel
def _pack(links: Records, peers: Ints, node: int, room_hz: float) -> tuple[float, float, float]:
    """How `peers` fit into `room_hz`: how many of the smallest, the room then left, and the least
    room that any subset leaves (to 1/62 of the room)."""
    if not room_hz > 0:
        return 0.0, 0.0, 0.0
    count, left, sums, bins_per_hz = 0.0, room_hz, np.uint64(1), _BINS / room_hz
    for index in range(len(peers) - 1, -1, -1):
        need = links[peers[index], node].need_hz
        if need <= left:
            count, left = count + 1, left - need
        if need <= room_hz:
            sums |= sums << np.uint64(need * bins_per_hz + 0.5)
    fullest = _BINS
    while not (sums >> np.uint64(fullest)) & np.uint64(1):
        fullest -= 1
    return count, left, (_BINS - fullest) / bins_per_hz


@kernel
def _pooled(user_states: Records, peers: Ints, room_hz: float) -> tuple[float, float]:
    """Were all free CPU one pool, filled smallest first: the peers left out, and the room left."""
    left_out = 0.0
    for index in range(len(peers) - 1, -1, -1):
        need = user_states[peers[index]].least_need_hz
        if need <= room_hz:
            room_hz -= need
        elif need < math.inf:
            left_out += 1
    return left_out, room_hz


@kernel
def _observe_task(slot: Slot, state: State, peers: Ints, out: Singles) -> int:
    clock, user_states = state.clock[0], state.user_states
    user, users = state.order[clock.turn], len(slot.users)
    user_state, penalty = user_states[user], slot.users[user].miss_penalty_j
    pool = cpu = free = demand = 0.0
    for j in range(len(slot.nodes)):
        if slot.links[user, j].need_hz < math.inf:
            pool, cpu, free = (
                pool + 1,
                cpu + slot.nodes[j].cpu_hz,
                free + state.node_states[j].free_hz,
            )
    for peer in peers:
        demand += (
            user_states[peer].least_need_hz if user_states[peer].least_need_hz < math.inf else 0.0
        )
    need = user_state.least_need_hz if pool else 0.0
    out_if_served, room_if_served = _pooled(user_states, peers, free - need)
    out_if_refused, room_if_refused = _pooled(user_states, peers, free)
    row = (
        1.0 * (user >= slot.ground_channel.shape[0]),
        (users - clock.turn - 1) / users,
        len(peers) / max(pool, 1.0) / 4,
        4 * min(user_state.least_energy_j, penalty) / clock.unit_j,
        penalty / clock.unit_j,
        (need + demand) / cpu,
        4 * (free - need - demand) / cpu,
        out_if_served / pool,
        out_if_refused / pool,
        min(out_if_served - out_if_refused, 1.0),
        min(4 * room_if_served / cpu, 1.0),
        min(4 * room_if_refused / cpu, 1.0),
    )
    return _put(out, 0, row)


@kernel
def _observe_node(slot: Slot, state: State, peers: Ints, j: int, out: Singles, at: int) -> int:
    """The features of node `j` that depend on the tasks still to come."""
    user, cpu = state.order[state.clock[0].turn], slot.nodes[j].cpu_hz
    free, coming = state.node_states[j].free_hz, 0.0
    for turn in range(state.clock[0].turn + 1, len(state.order)):
        if state.user_states[state.order[turn]].cheapest == j:
            coming += slot.links[state.order[turn], j].need_hz
    fit, left, waste = _pack(slot.links, peers, j, free - slot.links[user, j].need_hz)
    fit_now, left_now, waste_now = _pack(slot.links, peers, j, free)
    largest = slot.links[peers[0], j].need_hz if len(peers) else 0.0
    smallest = slot.links[peers[-1], j].need_hz if len(peers) else 0.0
    row = (
        coming / cpu,
        min(largest / cpu, 1.0),
        min(smallest / cpu, 1.0),
        fit / 4,
        min(fit_now - fit, 3.0),
        min(4 * left / cpu, 1.0),
        min(4 * left_now / cpu, 1.0),
        min(4 * waste / cpu, 1.0),
        min(4 * waste_now / cpu, 1.0),
    )
    return _put(out, at, row)


@kernel
def observe_turn(slot: Slot, state: State, out: Singles, mask: Bools) -> None:
    """The sequential view: the task, then a row for each action, then the queue."""
    clock, nodes, order = state.clock[0], slot.nodes, state.order
    ground, stations, _ = slot.ground_channel.shape
    user, unit, mean_cpu = order[clock.turn], clock.unit_j, _mean_cpu_hz(nodes)
    peers = order[clock.turn + 1 : len(order) - (ground if user >= ground else 0)]
    user_state, penalty = state.user_states[user], slot.users[user].miss_penalty_j
    least = min(user_state.least_energy_j, penalty)
    at = _observe_task(slot, state, peers, out)
    for j in range(len(nodes)):
        link, crowded, node_state = (
            slot.links[user, j],
            state.crowded[user, j],
            state.node_states[j],
        )
        cpu, usable = nodes[j].cpu_hz, link.need_hz < math.inf
        mask[j] = link.need_hz <= node_state.free_hz
        row = (
            1.0 * mask[j],
            0.0,
            ((link.energy_j if mask[j] else penalty) - least) / unit,
            1.0 * usable,
            1.0 * (j >= stations),
            (min(crowded.energy_j, penalty) - least) / unit * 4,
            min(10 * math.log(crowded.energy_j / user_state.least_crowded_j), 2.0),
            cpu / mean_cpu,
            min(link.need_hz / cpu, 1.0),
            node_state.free_hz / cpu,
            max((node_state.free_hz - link.need_hz) / cpu, -1.0),
            max(min(4 * (node_state.crowded_free_hz - crowded.need_hz) / cpu, 1.0), -1.0),
            1.0 * (crowded.need_hz <= node_state.crowded_free_hz),
        )
        at = _observe_node(slot, state, peers, j, out, _put(out, at, row))
        if clock.coupled:
            drain = drain_j(slot.users[user], nodes[j], link.need_hz) if usable else 0.0
            at = _put(out, at, _battery(node_state, unit))
            at = _put(out, at, (1.0 * (user_state.last_target == j), 4 * drain / unit))
    # The last row is "not served"; the queue follows it. Both are mostly zero.
    out[at:] = 0.0
    mask[len(nodes)] = True
    _put(out, at, (1.0, 1.0, (penalty - least) / unit))
    at = len(out) - 2 * len(order)
    for turn in range(clock.turn + 1, len(order)):
        waiting = state.user_states[order[turn]]
        energy = min(waiting.least_energy_j, slot.users[order[turn]].miss_penalty_j)
        at = _put(out, at, (min(waiting.least_need_hz / mean_cpu, BOUND), 4 * energy / unit))


@kernel
def observe(slot: Slot, state: State, out: Singles, mask: Bools) -> None:
    """The observation and mask of whichever view the state is for."""
    if state.clock[0].sequential:
        observe_turn(slot, state, out, mask)
    else:
        observe_slot(slot, state, out, mask)


@kernel
def play_states(slot: Slot, states: States, targets: Ints, out: Singles, masks: Bools) -> None:
    """Several states over one slot each take a turn, or open if `targets` is empty."""
    for index in range(len(out)):
        state = state_at(states, index)
        if len(targets):
            take_turn(slot, state, targets[index])
        else:
            start_slot(slot, state)
        if state.clock[0].turn < len(state.order):
            observe(slot, state, out[index], masks[index])
