"""`optimal`: the best assignment that can be found, with a proven lower bound."""

import dataclasses
import itertools
import time
from collections.abc import Iterator

import numpy as np

from stenv.optimizers.compiled import compiled
from stenv.optimizers.exact.bound import MARGIN, eased, milp_bound, optimistic_gains, table_bound
from stenv.optimizers.heuristics import search
from stenv.optimizers.inner import InnerSolver, solve
from stenv.optimizers.kernels.assignment import Table, need_table, priced_pairs
from stenv.optimizers.kernels.inner import solve_slot
from stenv.optimizers.kernels.tree import descend
from stenv.optimizers.paper.alternating import algorithm1
from stenv.optimizers.paper.offloading import overloads, tree_budget
from stenv.optimizers.problem import Problem, Solution
from stenv.optimizers.support.arrays import Floats, Ints
from stenv.optimizers.support.errors import InputError

EXHAUSTIVE_UP_TO = 200_000
"""With at most this many assignments, every one that might be the best is solved."""
RIVALS = 100
"""Otherwise, this many of those that the bound cannot rule out are."""
SECOND_START_S = 2.0
SECOND_START_PAIRS = 20_000
"""Algorithm 1 minds no clock, so it is asked only with this much time left, up to this size."""
CLOSE = 2e-3
"""A gap that is not worth HiGHS's time, or a search with the inner solver in the loop."""


class _Incumbent:
    """The best assignment so far, by the fast inner solver, and the time left to better it."""

    def __init__(self, problem: Problem, time_limit_s: float) -> None:
        self._slot = compiled(problem)
        self.target, self.cost = np.full(problem.users, problem.nodes), np.inf
        self.offer(search(problem))
        self._deadline = time.monotonic() + time_limit_s

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def offer(self, target: Ints) -> bool:
        outcome = solve_slot(self._slot, target)
        better = outcome.cost < self.cost * (1 - 1e-12)
        if better:
            self.target, self.cost = outcome.target, outcome.cost
        return better


def optimal(
    problem: Problem, inner_solver: InnerSolver = "fast", time_limit_s: float = 10.0
) -> Solution:
    """The best solution found. No feasible solution costs less than its `lower_bound`.

    The bound is proven; that the solution attains it is not. At the time limit, which starts
    after `search` has answered, the best so far is returned with a bound that still holds.
    """
    if not time_limit_s >= 0:
        raise InputError(f"time_limit_s is {time_limit_s}; it must be 0 or more.")
    best = _Incumbent(problem, time_limit_s)
    bound = _prove(eased(problem), best) if best.cost > 0 else 0.0
    solution = solve(problem, best.target, inner_solver)
    return dataclasses.replace(solution, lower_bound=min(bound, best.cost * (1 - MARGIN)))


def _prove(problem: Problem, best: _Incumbent) -> float:
    """Improve `best`; a bound on the solutions that cost no more than it did."""
    gains = optimistic_gains(problem, best.cost)
    table = need_table(compiled(problem), gains)
    bound, relaxed, proven = table_bound(table)
    best.offer(relaxed)
    settled = proven and _try_rivals(table, best)
    if not settled and best.cost > bound * (1 + CLOSE):
        # Heavy interference misleads each start in its own way.
        if best.seconds_left > SECOND_START_S and table.cost.size <= SECOND_START_PAIRS:
            best.offer(algorithm1(problem).target)
        _repair(table, best, best.seconds_left / 2)
    loose = not proven or _prices_matter(problem, gains, table, relaxed)
    if loose and best.cost > bound * (1 + CLOSE / 10) and (left := best.seconds_left) > 0:
        priced, target = milp_bound(problem, gains, best.cost, left)
        bound = max(bound, priced)
        if target is not None and best.offer(target):
            _repair(table, best, best.seconds_left)
    return bound


def _try_rivals(table: Table, best: _Incumbent) -> bool:
    """Solve assignments whose relaxed cost is under the incumbent's; whether none is left."""
    users, columns = table.cost.shape
    small = columns**users <= EXHAUSTIVE_UP_TO
    leaves = np.empty((columns**users + 1 if small else 20 * RIVALS, users), np.int64)
    count, complete = descend(table, best.cost, tree_budget(table), leaves, False)
    relaxed = table.cost[np.arange(users), leaves[:count]].sum(axis=1)
    for tried, row in enumerate(np.argsort(relaxed, kind="stable")):
        if relaxed[row] >= best.cost:
            break
        if best.seconds_left <= 0 or (tried == RIVALS and not small):
            return False
        best.offer(leaves[row])
    return complete


def _prices_matter(problem: Problem, gains: Floats, table: Table, target: Ints) -> bool:
    """Whether the table flatters `target`: its users' favourite shares would not all fit."""
    shares = priced_pairs(compiled(problem), gains, table, np.zeros(problem.nodes))[1]
    return overloads(table._replace(size=np.pad(shares, ((0, 0), (0, 1)))), target)


def _repair(table: Table, best: _Incumbent, seconds: float) -> None:
    """Moves and swaps, each scored with its interference, until none helps."""
    until, improved = best.seconds_left - seconds, True
    while improved:
        improved = False
        for target in _neighbours(best):
            if best.seconds_left <= until:
                return
            if table.cost[np.arange(len(target)), target].sum() < best.cost:
                improved |= best.offer(target)


def _neighbours(best: _Incumbent) -> Iterator[Ints]:
    users, nodes = best._slot.links.shape
    for user, column in itertools.product(range(users), range(nodes + 1)):
        if best.target[user] != column:
            target = best.target.copy()
            target[user] = column
            yield target
    for one, other in itertools.combinations(range(users), 2):
        if best.target[one] != best.target[other]:
            target = best.target.copy()
            target[[one, other]] = target[[other, one]]
            yield target
