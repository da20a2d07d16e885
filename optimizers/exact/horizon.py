"""A lower bound on the cost of a whole episode. docs/optimum.md has the argument."""

import itertools
import math

import numpy as np
from scipy.optimize import isotonic_regression

from stenv.optimizers.exact.bound import MARGIN
from stenv.optimizers.exact.offers import WIDER, Future, offers, windows
from stenv.optimizers.kernels.horizon import Servers, pack_nodes, schedule_users

MAX_PAIRS = 20_000_000
"""Offers times nodes. More would take over a gigabyte."""
ROUNDS = 300
FIRST_STEP, LAST_STEP = 0.5, 0.01
"""Prices move by about this share of themselves in a round."""
MOMENTUM = 0.85
FLOOR = 0.01
ENERGY_STEP = 1.0


def horizon_bound(future: Future) -> float | None:
    """A cost that no sequence of decisions is under; None if the episode is too large.

    It is the best value of the Lagrangian dual met in a subgradient ascent. Every value is a
    bound, so the ascent's settings decide only how tight it is.
    """
    first, end = windows(future)
    if (end - first).sum() * (future.nodes.shape[1] + 4) > MAX_PAIRS:
        return None
    queues, servers = offers(future)
    if not len(servers.user):
        return 0.0
    price = servers.cost_j.min(axis=0, initial=np.inf)
    servable = np.isfinite(price)
    floor_j = FLOOR * np.repeat(future.users["miss_penalty_j"].ravel(), (end - first).ravel())
    batteries = _Batteries(future, servers)
    best, direction = 0.0, np.zeros(len(price))
    for step in np.geomspace(FIRST_STEP, LAST_STEP, ROUNDS):
        excess = np.zeros(len(price))
        paid = schedule_users(queues, price, excess)
        capped = np.where(servable, price, 0)
        earned = pack_nodes(servers, capped, batteries.price, excess, batteries.drained_j)
        earned += batteries.worth()
        value = paid * (1 - MARGIN) - earned * (1 + MARGIN)
        best = max(best, value) if math.isfinite(value) else best
        direction = MOMENTUM * direction + (1 - MOMENTUM) * excess
        price += step * direction * (capped + floor_j)
        np.maximum(price, 0, out=price)
        batteries.move(step)
    return best


class _Batteries:
    """The price of a joule on each node in each slot. It never rises while a battery lasts."""

    def __init__(self, future: Future, servers: Servers) -> None:
        self.supply_j = future.supply_j.T * WIDER
        self.price, self.drained_j = np.zeros((2, *self.supply_j.shape))
        drains = servers.drain_j[servers.drain_j > 0]
        self._task_j = float(drains.mean()) if len(drains) else 0.0
        self._penalty_j = float(future.users["miss_penalty_j"].mean())
        self._passes = [
            (j, slice(*ends))
            for j in np.flatnonzero(future.has_battery if len(drains) else [])
            for ends in itertools.pairwise([*np.flatnonzero(future.new_battery[:, j]), None])
        ]

    def worth(self) -> float:
        """The price of all the supply. No policy's drain is worth more."""
        return float((self.price * self.supply_j).sum())

    def move(self, step: float) -> None:
        """Raise prices where the drain is over the supply, and lower the others."""
        for at in self._passes:
            scale = self.price[at].mean() + 10 * FLOOR * self._penalty_j / self._task_j
            excess = (self.drained_j[at] - self.supply_j[at]) / self._task_j
            moved = self.price[at] + ENERGY_STEP * step * scale * excess
            self.price[at] = isotonic_regression(moved, increasing=False).x.clip(0)
