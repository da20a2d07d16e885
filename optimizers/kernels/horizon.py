"""The two halves of an episode's Lagrangian dual, each solved exactly at given prices.

An *offer* is one task in one of the slots in which it could be served. A user pays an offer's
price to have it served, and any node earns that price by serving it.
"""

from typing import NamedTuple

import numpy as np

from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.support.arrays import Floats, Ints

MAX_BRANCHES = 2000
"""A knapsack that takes more is bounded by its linear relaxation."""
WAIT, SKIP, LOCAL, OFFLOAD = range(4)


class Queues(NamedTuple):
    """What users choose from. Tasks are numbered by user, and then by arrival."""

    first: Ints  # (T, U) the user's oldest task that is not out of patience
    end: Ints  # (T, U) its first task that has not arrived
    offer: Ints  # (T, U) the offer of task `first`; those up to `end` follow it
    waited_j: Floats  # (offers,) what the task has paid for waiting until then
    local_j: Floats  # (offers,) its cost on the user's device, or infinity
    refused_j: Floats  # (tasks,) its penalty if it might find the queue full, or else infinity
    unserved_j: Floats  # (tasks,) its least cost if it is never served
    rest_j: Floats  # (tasks,) the least cost of never serving it or any later task of its user


class Servers(NamedTuple):
    """What nodes choose from. Offers are numbered by slot. A pair that fails costs infinity."""

    start: Ints  # (T + 1,) each slot's first offer
    user: Ints  # (offers,)
    cpu_hz: Floats  # (J, T)
    need_hz: Floats  # (J, offers) the least share
    cost_j: Floats  # (J, offers) the least cost
    drain_j: Floats  # (J, offers) the least energy from a battery


@kernel
def schedule_users(queues: Queues, price: Floats, bought: Floats) -> float:
    """The users' least cost, by dynamic programming on each one's oldest task.

    Adds 1 to `bought` for each offer that is then paid for.
    """
    first, end, offer, waited_j, local_j, refused_j, unserved_j, rest_j = queues
    slots, users = first.shape
    now, later = np.empty(len(rest_j) + 1), np.empty(len(rest_j) + 1)
    move, total = np.empty(len(price), np.int8), 0.0
    for u in range(users):
        later[end[-1, u]] = 0.0
        for task in range(first[-1, u], end[-1, u]):
            later[task] = rest_j[task]
        for t in range(slots - 1, -1, -1):
            for task in range(first[min(t + 1, slots - 1), u] - 1, first[t, u] - 1, -1):
                later[task] = later[task + 1] + unserved_j[task]
            now[end[t, u]] = later[end[t, u]]
            for task in range(end[t, u] - 1, first[t, u] - 1, -1):
                n = offer[t, u] + task - first[t, u]
                served = waited_j[n] + min(price[n], local_j[n]) + later[task + 1]
                skipped = refused_j[task] + now[task + 1]
                now[task], move[n] = later[task], WAIT
                if served < now[task]:
                    now[task], move[n] = served, OFFLOAD if price[n] < local_j[n] else LOCAL
                if skipped < now[task]:
                    now[task], move[n] = skipped, SKIP
            now, later = later, now
        task = first[0, u]
        total += later[task]
        for t in range(slots):
            task = max(task, first[t, u])
            while task < end[t, u]:
                n = offer[t, u] + task - first[t, u]
                bought[n] += move[n] == OFFLOAD
                task += move[n] != WAIT
                if move[n] != SKIP:
                    break
    return total


@kernel
def _relaxed(profit: Floats, size: Floats, item: int, count: int, room: float) -> float:
    """The most that items from `item` on can earn in `room`, if they may be cut."""
    total, free = 0.0, room
    for k in range(item, count):
        if size[k] <= room:
            if size[k] > free:
                return total + profit[k] * free / size[k]
            total, free = total + profit[k], free - size[k]
    return total


@kernel
def _knapsack(
    profit: Floats, size: Floats, owner: Ints, count: int, room: float, path: Ints, best: Ints
) -> tuple[float, int]:
    """The most that items of different owners can earn in `room`, by branch and bound.

    The first `count` items come by falling profit for their size. Also returns how many items the
    best set found has, and writes them to `best`.
    """
    most = earned = used = 0.0
    depth = taken = item = 0
    for _ in range(MAX_BRANCHES):
        if earned + _relaxed(profit, size, item, count, room - used) > most * (1 + 1e-12):
            for k in range(item, count):
                fits = used + size[k] <= room
                for step in range(depth if fits else 0):
                    fits = fits and owner[path[step]] != owner[k]
                if fits:
                    path[depth], depth = k, depth + 1
                    earned, used = earned + profit[k], used + size[k]
            if earned > most:
                most, taken = earned, depth
                for step in range(depth):
                    best[step] = path[step]
        if not depth:
            return most, taken
        depth, item, earned, used = depth - 1, path[depth - 1] + 1, 0.0, 0.0
        for step in range(depth):
            earned, used = earned + profit[path[step]], used + size[path[step]]
    return _relaxed(profit, size, 0, count, room), taken


@kernel
def pack_nodes(
    servers: Servers, price: Floats, energy_price: Floats, bought: Floats, drained_j: Floats
) -> float:
    """The nodes' greatest profit, when a joule of their own costs `energy_price`, (J, T).

    Takes 1 from `bought` for each offer that a node then serves, and fills `drained_j`, (J, T).
    """
    start, user, cpu_hz, need_hz, cost_j, drain_j = servers
    profit, size, total = np.empty(len(price)), np.empty(len(price)), 0.0
    items, owner = np.empty(len(price), np.int64), np.empty(len(price), np.int64)
    path, best = np.empty(len(price), np.int64), np.empty(len(price), np.int64)
    for j in range(len(cpu_hz)):
        for t in range(len(start) - 1):
            count = 0
            for n in range(start[t], start[t + 1]):
                if price[n] <= cost_j[j, n]:
                    continue
                gain = price[n] - cost_j[j, n] - energy_price[j, t] * drain_j[j, n]
                if gain > 0:
                    k, count = count, count + 1
                    while k and profit[k - 1] * need_hz[j, n] < gain * size[k - 1]:
                        profit[k], size[k], items[k] = profit[k - 1], size[k - 1], items[k - 1]
                        k -= 1
                    profit[k], size[k], items[k] = gain, need_hz[j, n], n
            for k in range(count):
                owner[k] = user[items[k]]
            most, taken = _knapsack(profit, size, owner, count, cpu_hz[j, t], path, best)
            total, drained_j[j, t] = total + most, 0.0
            for k in range(taken):
                bought[items[best[k]]] -= 1
                drained_j[j, t] += drain_j[j, items[best[k]]]
    return total
