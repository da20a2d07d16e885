"""A slot while it is being decided: whose turn it is, and what each node has left."""

import math
from typing import NamedTuple

import numpy as np

from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.sic import link_gains
from stenv.optimizers.kernels.slot import Slot, decision_order, quote, record
from stenv.optimizers.support.arrays import Ints, Records

# "Crowded" values hold with every ground user interfering at full power. `least_*` are over the
# user's links. `served_by` and `last_target` tell who served the user in the slot before: by
# identity, and by present index (-1 for nobody, or for a satellite that has set).
SEAT = record(
    "least_need_hz least_energy_j least_crowded_j", "cheapest served_by last_target last_choice"
)
# `free_*` and `promised_j` move with each turn. `harvest_j` is what this slot's sunlight gives.
# `load`, `drained_j` and `spilled_j` describe the slot before.
STOCK = record(
    "free_hz crowded_free_hz promised_j charge_j battery_j harvest_j sets_in_s "
    "load drained_j spilled_j",
    "identity sunlit",
)
QUOTE = record("need_hz energy_j")
# `unit_j` scales energies in observations. `paid_j` is what the last step was charged, and
# `floor_j` a part of it that no action could avoid. The totals are the last finished slot's.
CLOCK = record(
    "unit_j charged_j paid_j floor_j cost energy_j start_s slot_s",
    "missed turn slot finished sequential coupled",
)


class Board(NamedTuple):
    """The state of one decision, beside its `Slot`."""

    clock: Records  # (1,) of CLOCK
    seats: Records  # (U,) of SEAT
    stock: Records  # (J,) of STOCK
    crowded: Records  # (U, J) of QUOTE
    order: Ints  # (U,) users in the order of their turns
    choice: Ints  # (U,) targets so far


class Boards(NamedTuple):
    """Several boards: each field of `Board`, stacked."""

    clock: Records
    seats: Records
    stock: Records
    crowded: Records
    order: Ints
    choice: Ints


def new_boards(count: int, users: int, nodes: int, sequential: bool, coupled: bool) -> Boards:
    """Empty boards."""
    clock = np.zeros(count, CLOCK)
    clock["sequential"], clock["coupled"] = sequential, coupled
    seats, stock = np.zeros((count, users), SEAT), np.zeros((count, nodes), STOCK)
    order, choice = np.zeros((2, count, users), np.int64)
    return Boards(clock, seats, stock, np.zeros((count, users, nodes), QUOTE), order, choice)


@kernel
def board_at(boards: Boards, index: int) -> Board:
    """One of several boards."""
    clock, seats, stock, crowded, order, choice = boards
    own = clock[index : index + 1]  # Numba cannot return a lone record inside a tuple
    return Board(own, seats[index], stock[index], crowded[index], order[index], choice[index])


@kernel
def open_board(slot: Slot, board: Board) -> None:
    """Set the board for a new slot's first turn."""
    users, nodes, links = slot.users, slot.nodes, slot.links
    ground = slot.ground_channel.shape[0]
    decision_order(users, ground, board.order)
    power_w, penalties = np.empty(len(users)), 0.0
    for u in range(len(users)):
        power_w[u] = users[u].max_power_w
        penalties += users[u].miss_penalty_j
    gains = link_gains(slot, power_w)
    for u in range(len(users)):
        seat = board.seats[u]
        seat.least_need_hz = seat.least_energy_j = seat.least_crowded_j = math.inf
        seat.cheapest = board.choice[u] = len(nodes)
        for j in range(len(nodes)):
            link, crowded = links[u, j], board.crowded[u, j]
            crowded.need_hz, crowded.energy_j = link.need_hz, link.energy_j
            if u < ground and link.need_hz < math.inf:
                crowded.need_hz, crowded.energy_j = quote(users[u], nodes[j], link, gains[u, j])
            if link.energy_j < seat.least_energy_j:
                seat.least_energy_j, seat.cheapest = link.energy_j, j
            seat.least_need_hz = min(seat.least_need_hz, link.need_hz)
            seat.least_crowded_j = min(seat.least_crowded_j, crowded.energy_j)
    for j in range(len(nodes)):
        board.stock[j].free_hz = board.stock[j].crowded_free_hz = nodes[j].cpu_hz
        board.stock[j].promised_j = 0.0
    clock = board.clock[0]
    clock.turn, clock.charged_j = 0, 0.0
    clock.unit_j = penalties / len(users) if penalties > 0 else 1.0


@kernel
def drain_j(user: Records, node: Records, share_hz: float) -> float:
    """The energy that a node spends on a task, eq. (12)."""
    return float(node.energy_coefficient * user.cycles * share_hz**2)


@kernel
def take_turn(slot: Slot, board: Board, target: int) -> None:
    """Send the next user's task to `target`, and charge its interference-free energy."""
    clock, user = board.clock[0], board.order[board.clock[0].turn]
    task = slot.users[user]
    board.choice[user], clock.paid_j = target, task.miss_penalty_j
    if target < len(slot.nodes) and slot.links[user, target].need_hz <= board.stock[target].free_hz:
        link, stock, node = slot.links[user, target], board.stock[target], slot.nodes[target]
        stock.free_hz -= link.need_hz
        stock.crowded_free_hz -= min(board.crowded[user, target].need_hz, node.cpu_hz)
        stock.promised_j += drain_j(task, node, link.need_hz)
        clock.paid_j = link.energy_j
    clock.floor_j = min(board.seats[user].least_energy_j, task.miss_penalty_j)
    if clock.coupled:  # there the cheapest link depends on earlier actions
        ideal_hz = task.cycles / task.deadline_s
        clock.floor_j = (
            task.weight * drain_j(task, slot.nodes[-1], ideal_hz) if len(slot.nodes) else 0
        )
    clock.charged_j += clock.paid_j
    clock.turn += 1
