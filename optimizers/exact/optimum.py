"""`optimal`: the best assignment that can be found, with a proven lower bound."""

import dataclasses

import numpy as np

from stenv.optimizers.compiled import compiled
from stenv.optimizers.exact.bound import MARGIN, milp_bound, optimistic_gains, table_bound, widened
from stenv.optimizers.exact.incumbent import Incumbent, local_search, solve_candidates, tabu_search
from stenv.optimizers.inner import InnerSolver, check_inner_solver, solve
from stenv.optimizers.kernels.assignment import Table, need_table, priced_pairs, total
from stenv.optimizers.paper.alternating import algorithm1
from stenv.optimizers.paper.offloading import overloads
from stenv.optimizers.problem import Problem, Solution
from stenv.optimizers.support.arrays import Floats, Ints
from stenv.optimizers.support.errors import InputError

SECOND_START_S = 2.0
SECOND_START_PAIRS = 20_000
"""Algorithm 1 minds no clock, so it is asked only with this much time left, up to this size."""
CLOSE = 2e-3
"""A gap that is not worth a search with the inner solver in the loop."""
CLOSED = 2e-4
"""A gap that is not worth any more time."""


def optimal(
    problem: Problem, inner_solver: InnerSolver = "fast", time_limit_s: float = 10.0
) -> Solution:
    """The best solution found. No feasible solution costs less than its `lower_bound`.

    The bound is proven; that the solution attains it is not. At the time limit, which starts
    after `search` has answered, the best so far is returned with a bound that still holds.
    """
    if not time_limit_s >= 0:
        raise InputError(f"time_limit_s is {time_limit_s}; it must be 0 or more.")
    check_inner_solver(inner_solver)
    best = Incumbent(problem, time_limit_s)
    bound = _close_gap(widened(problem), best) if best.cost > 0 else 0.0
    solution = solve(problem, best.target, inner_solver)
    return dataclasses.replace(solution, lower_bound=min(bound, best.cost * (1 - MARGIN)))


def _close_gap(problem: Problem, best: Incumbent) -> float:
    """Improve `best`; a bound on the solutions that cost no more than it did."""
    gains = optimistic_gains(problem, best.cost)
    table = need_table(compiled(problem), gains)
    bound, relaxed, proven = table_bound(table)
    best.offer(relaxed)
    if not proven and best.cost > bound * (1 + CLOSED):
        tabu_search(best, best.seconds_left / 2)

    def table_misleads() -> bool:
        return best.cost > min(total(table, relaxed), total(table, best.target)) * (1 + CLOSE)

    settled = proven and solve_candidates(best, table, bound)
    if not settled and table_misleads():
        # Heavy interference misleads each start in its own way.
        if best.seconds_left > SECOND_START_S and table.cost.size <= SECOND_START_PAIRS:
            best.offer(algorithm1(problem).target)
        local_search(best, table, bound, best.seconds_left / 2)
    loose = not proven or _prices_matter(problem, gains, table, relaxed)
    if loose and best.cost > bound * (1 + CLOSED) and (left := best.seconds_left) > 0:
        priced, target = milp_bound(problem, gains, best.cost, left, best.target)
        bound = max(bound, priced)
        if target is not None and best.offer(target) and table_misleads():
            local_search(best, table, bound, best.seconds_left)
    return bound


def _prices_matter(problem: Problem, gains: Floats, table: Table, target: Ints) -> bool:
    """Whether the table flatters `target`: its users' favourite shares would not all fit."""
    shares = priced_pairs(compiled(problem), gains, table, np.zeros(problem.nodes))[1]
    return overloads(table._replace(size=np.pad(shares, ((0, 0), (0, 1)))), target)
