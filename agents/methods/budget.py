"""Spending each satellite's battery evenly over what is left of its pass."""

import numpy as np

from stenv.agents.methods.prices import search_at_prices
from stenv.optimizers.compiled import compiled
from stenv.optimizers.heuristics import search
from stenv.optimizers.problem import Problem
from stenv.optimizers.support.arrays import Ints
from stenv.outlook import Outlook

SLOPE = 4.0
"""How fast a joule's price rises as demand outgrows the budget."""
MARGIN = 1.2
"""Energy is free while the budget covers the demand this many times. See benchmarks/rules.py."""
HIGHEST_PRICE = 30.0


def budget(
    problem: Problem, outlook: Outlook | None, slope: float = SLOPE, margin: float = MARGIN
) -> Ints:
    """`search`, with a satellite's energy the dearer the less of its demand it can afford.

    Its budget for a slot is its charge over the slots until it sets, plus its harvest. Its demand
    is an even part of what the space users' tasks take, since those can run nowhere else. Without
    batteries this is `search`.
    """
    if outlook is None or not outlook.battery_j.any():
        return search(problem)
    space = slice(problem.ground_users, None)
    per_coefficient = (problem.cycles[space] ** 3 / problem.deadline_s[space] ** 2).sum()
    demand_j = problem.energy_coefficient * per_coefficient / max(problem.satellites, 1)
    slots_left = np.maximum(outlook.sets_in_s / outlook.slot_s, 1)
    budget_j = np.maximum(outlook.charge_j / slots_left + outlook.harvest_j, 1e-12)
    prices = np.clip(slope * (margin * demand_j / budget_j - 1), 0, HIGHEST_PRICE)
    return search_at_prices(compiled(problem), prices * (outlook.battery_j > 0))
