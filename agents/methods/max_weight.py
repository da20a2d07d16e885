"""Drift-plus-penalty control of the users' queues."""

import numpy as np

from stenv.agents.methods.prices import search_at_prices
from stenv.optimizers.compiled import compiled
from stenv.optimizers.heuristics import search
from stenv.optimizers.problem import Problem
from stenv.optimizers.support.arrays import Ints
from stenv.outlook import Outlook

BASE = 0.8
"""What leaving any task to wait costs, as a share of its penalty."""
WEIGHT = 1.2
"""What each task in the queue adds to that. benchmarks/rules.py tunes both."""


def max_weight(
    problem: Problem, outlook: Outlook | None, base: float = BASE, weight: float = WEIGHT
) -> Ints:
    """`search` on a slot in which serving a user is worth the more the longer its queue is.

    With Q a user's backlog, minimising drift plus V times cost rewards serving it by Q / V. A task
    in its last slot is worth at least its penalty. Without queues this is `search`.
    """
    if outlook is None or not outlook.queued:
        return search(problem)
    last_chance = outlook.age + 1 >= outlook.patience_slots
    shares = np.maximum(base + weight * outlook.backlog, last_chance)
    return search_at_prices(compiled(problem), waiting_j=shares * problem.miss_penalty_j)
