"""The dynamics, written once. Every environment is a view of these kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stenv.optimizers.kernels.inner import solve_slot
from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.slot import Slot, derive
from stenv.optimizers.support.arrays import Bools, Complexes, Floats, Ints, Records, Singles
from stenv.physics.channel_kernels import World, draw_slot, place_users
from stenv.physics.draws import CHARGE, POSITION, SLOT, branch
from stenv.simulation.coupling import charge_handover, forget, meet_satellites, remember
from stenv.simulation.observations import observe
from stenv.simulation.state import Board, Boards, board_at, open_board, take_turn


class Episodes(NamedTuple):
    """A batch of B running episodes. The first five fields are their present `Slot`s."""

    users: Records  # (B, U)
    nodes: Records  # (B, J)
    links: Records  # (B, U, J)
    ground_channel: Complexes  # (B, K, M, antennas)
    satellite_channel: Complexes  # (B, K, N, antennas)
    keys: NDArray[np.uint64]  # (B,) what all of an episode's randomness derives from
    positions_m: Floats  # (B, K, 2)
    track: Records  # (B, slots + 1, N) of SIGHTING
    observation: Singles  # (B, observation size)
    mask: Bools  # (B, mask size)


@kernel
def _slot_at(batch: Episodes, i: int) -> Slot:
    users, nodes, links, ground, satellite = batch[:5]
    return Slot(users[i], nodes[i], links[i], ground[i], satellite[i])


@kernel
def _next_slot(world: World, batch: Episodes, i: int, slot: Slot, board: Board) -> None:
    key, rules, sky = batch.keys[i], world.rules[0], batch.track[i, board.clock[0].slot]
    draw_slot(
        world, branch(branch(key, SLOT), board.clock[0].slot), batch.positions_m[i], sky, slot
    )
    meet_satellites(rules, branch(key, CHARGE), sky, slot, board)
    charge_handover(rules, slot, board)
    derive(slot)
    open_board(slot, board)
    observe(slot, board, batch.observation[i], batch.mask[i])


@kernel
def begin(world: World, batch: Episodes, boards: Boards, i: int) -> None:
    """Start episode `i`, whose key and track are set."""
    board = board_at(boards, i)
    board.clock[0].slot, board.clock[0].finished = 0, False
    board.clock[0].paid_j = board.clock[0].floor_j = 0.0
    place_users(world, branch(batch.keys[i], POSITION), batch.positions_m[i])
    forget(board, len(world.stations_m))
    _next_slot(world, batch, i, _slot_at(batch, i), board)


@kernel
def conclude(
    world: World,
    batch: Episodes,
    boards: Boards,
    i: int,
    target: Ints,
    cpu_hz: Floats,
    totals: tuple[float, int, float],
) -> None:
    """End episode `i`'s slot with a solution and its (energy, misses, cost); draw the next."""
    slot, board = _slot_at(batch, i), board_at(boards, i)
    clock = board.clock[0]
    clock.energy_j, clock.missed, clock.cost = totals
    # The last turn also pays the correction that makes the turns sum to the slot's cost.
    clock.paid_j += clock.cost - clock.charged_j
    remember(slot, board, target, cpu_hz)
    clock.slot += 1
    _next_slot(world, batch, i, slot, board)


@kernel
def step(
    world: World, batch: Episodes, boards: Boards, actions: Ints, which: Ints, solving: bool
) -> None:
    """Play `actions`, (B, U) or (B, 1), in the episodes `which`.

    Without `solving`, a finished slot waits for the caller to `conclude` it.
    """
    for i in which:
        slot, board = _slot_at(batch, i), board_at(boards, i)
        clock = board.clock[0]
        if clock.sequential:
            take_turn(slot, board, actions[i, 0])
        else:
            for user in range(len(board.choice)):
                board.choice[user] = actions[i, user]
            clock.turn, clock.paid_j = len(board.choice), 0.0
        clock.finished = clock.turn == len(board.choice)
        if not clock.finished:
            observe(slot, board, batch.observation[i], batch.mask[i])
        elif solving:
            done = solve_slot(slot, board.choice)
            totals = (done.energy_j, done.missed, done.cost)
            conclude(world, batch, boards, i, done.target, done.cpu_hz, totals)
