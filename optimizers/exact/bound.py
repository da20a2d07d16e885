"""Lower bounds on the cost of every feasible solution. docs/optimum.md has the argument."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from stenv.optimizers.audit import TOLERANCE
from stenv.optimizers.compiled import compiled
from stenv.optimizers.kernels.assignment import Table, need_table, priced_pairs, total
from stenv.optimizers.kernels.search import assign
from stenv.optimizers.kernels.sic import link_gains
from stenv.optimizers.kernels.tree import dual_prices
from stenv.optimizers.paper.offloading import pairs_of, tree_budget
from stenv.optimizers.problem import NODE_RANGES, USER_RANGES, Problem
from stenv.optimizers.support.arrays import Floats, Ints

MARGIN = 1e-7
"""Bounds are lowered by this share, to cover rounding."""
HIGHS_MARGIN = 1e-5
TIGHTENING_ROUNDS = 3
PRICE_LADDER = (1e-3, 1e-2, 0.04, 0.15, 0.4, 1.0)
"""Prices of the cuts, as shares of the one at which all of a node's users send at full power."""


def eased(problem: Problem) -> Problem:
    """The problem with its limits widened, so that all that passes the audit is feasible in it."""
    ranges = USER_RANGES | NODE_RANGES
    return problem.replace(
        **{
            name: np.minimum(getattr(problem, name) * (1 + 10 * TOLERANCE), ranges[name][1])
            for name in ("cpu_hz", "deadline_s", "max_power_w")
        }
    )


def table_bound(table: Table, budget: int | None = None) -> tuple[float, Ints, bool]:
    """A bound on a table's optimum, its best assignment found, and whether the two meet."""
    target, proven = assign(table, budget or tree_budget(table))
    cost = total(table, target)
    return (cost if proven else dual_prices(table, cost, 300)[1]) * (1 - MARGIN), target, proven


def optimistic_gains(problem: Problem, ceiling: float) -> Floats:
    """Gains, (U, J), that no solution of cost `ceiling` or less can exceed.

    In such a solution a ground user can cost only what is left when all others cost their least.
    If that is under its penalty, it must be served, and quickly, so its power has a floor. The
    floors put a floor under the interference, which raises the others' least costs; and so on.
    """
    ground = problem.ground_users
    gains: Floats = compiled(problem).links["gain"].copy()
    table = need_table(compiled(problem), gains)
    space_bound = table_bound(table._replace(order=table.order[: problem.space_users].copy()))[0]
    for _ in range(TIGHTENING_ROUNDS if ground > 1 and problem.nodes else 0):
        least = table.cost[:ground].min(axis=1)
        allowance = ceiling * (1 + MARGIN) - space_bound - (least.sum() - least)
        gains = link_gains(compiled(problem), _power_floors(problem, table, gains, allowance))
        table = need_table(compiled(problem), gains)
    return gains


def _power_floors(problem: Problem, table: Table, gains: Floats, allowance: Floats) -> Floats:
    """The least power at which each ground user can cost `allowance` or less."""
    k = slice(problem.ground_users)
    cycles, links = problem.cycles[k, None], compiled(problem).links[k]
    with np.errstate(all="ignore"):
        per_square_hz = problem.weight[k, None] * problem.energy_coefficient * cycles
        share = np.fmin(np.sqrt(allowance[:, None] / per_square_hz), problem.cpu_hz)
        sending_s = problem.deadline_s[k, None] - links["fixed_delay_s"] - cycles / share
        efficiency = problem.data_bits[k, None] * np.log(2) / (links["bandwidth_hz"] * sending_s)
        power = np.expm1(efficiency) / gains[k]
    possible = (table.cost[k, :-1] <= allowance[:, None]) & (sending_s > 0)
    floors = np.minimum(np.where(possible, power, np.inf).min(axis=1), problem.max_power_w[k])
    return np.where(allowance < problem.miss_penalty_j[k], floors * (1 - 1e-6), 0.0)


def milp_bound(
    problem: Problem, gains: Floats, ceiling: float, time_limit_s: float
) -> tuple[float, Ints | None]:
    """HiGHS's bound for the convex programme at fixed `gains`, and its best assignment.

    A pair's variables are x (chosen), f (share) and e (energy). For any price q,
    e + q f >= x min(e + q f), and f >= x need.
    """
    table = need_table(compiled(problem), gains)
    pairs = pairs_of(table)
    at, count = (pairs.user, pairs.column), len(pairs.user)
    unit_j, unit_hz = ceiling / 1000, np.maximum(table.capacity, 1e-30)[pairs.column]

    def rows(x: Floats, f: Floats | float, e: float) -> sparse.csr_array:
        blocks = [sparse.diags_array(np.broadcast_to(v, count).astype(float)) for v in (x, f, e)]
        return sparse.csr_array(sparse.hstack(blocks))

    # Lowering a cost keeps a bound valid, and keeps huge penalties from spoiling the scaling.
    cuts = [rows(-np.minimum(table.cost[at] / unit_j, 2000), 0, 1)]
    cuts.append(rows(-table.size[at] / unit_hz, 1, 0))
    top = priced_pairs(compiled(problem), gains, table, np.zeros(problem.nodes))[2]
    flexible = np.pad(top > 0, ((0, 0), (0, 1)))[at]
    for step in PRICE_LADDER if flexible.any() else ():
        prices = step * np.clip(top.max(axis=0), 0, 10 * ceiling / table.capacity[:-1].clip(1))
        energy, share, _ = priced_pairs(compiled(problem), gains, table, prices)
        least = np.minimum(np.pad(energy + prices * share, ((0, 0), (0, 1)))[at] / unit_j, 2e4)
        price = np.append(prices, 0)[pairs.column] * unit_hz / unit_j
        cuts.append(rows(-least, price, 1)[flexible])

    def placed(matrix: sparse.csr_array, block: int) -> sparse.csr_array:
        empty = sparse.csr_array(matrix.shape)
        return sparse.csr_array(sparse.hstack([matrix if i == block else empty for i in range(3)]))

    result = milp(
        np.repeat([0.0, 0.0, 1.0], count),
        integrality=np.repeat([1, 0, 0], count),
        bounds=Bounds(0, np.repeat([1, 1, np.inf], count)),
        constraints=[
            LinearConstraint(placed(pairs.one_each, 0), 1, 1),
            LinearConstraint(placed(sparse.csr_array(pairs.on_node * unit_hz), 1), ub=1),
            LinearConstraint(sparse.vstack(cuts), lb=0),
        ],
        options={"time_limit": time_limit_s, "mip_rel_gap": 1e-4},
    )
    proven = result.get("mip_dual_bound") if result.status in (0, 1) else None
    bound = proven * unit_j * (1 - HIGHS_MARGIN) if proven and np.isfinite(proven) else 0.0
    return bound, None if result.x is None else pairs.mapped(result.x, table)
