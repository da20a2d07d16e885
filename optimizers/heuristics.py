"""Methods that only choose targets, quickly. Each returns a node index, or J, for every user."""

import numpy as np

from stenv.optimizers.compiled import compiled
from stenv.optimizers.kernels.assignment import Table, fill, need_table
from stenv.optimizers.kernels.search import search_slot
from stenv.optimizers.problem import Problem
from stenv.optimizers.support.arrays import Floats, Ints


def free_table(problem: Problem) -> Table:
    """Each pair's least energy and CPU without interference."""
    return need_table(compiled(problem), compiled(problem).links["gain"].copy())


def greedy(problem: Problem) -> Ints:
    """Each user's cheapest node, blind to what the others take of its CPU."""
    return _preferred(-compiled(problem).links["energy_j"])


def random_offloading(problem: Problem, rng: np.random.Generator) -> Ints:
    """The paper's RO: any reachable node, with equal odds."""
    return _preferred(np.where(problem.reachable, rng.random(problem.reachable.shape), -np.inf))


def first_fit(problem: Problem) -> Ints:
    """The cheapest node that still fits; space users first, and large tasks before small."""
    return fill(free_table(problem), _refusing_last(-compiled(problem).links["energy_j"]))


def masked_random(problem: Problem, rng: np.random.Generator) -> Ints:
    """Any node that still fits, in `first_fit`'s order: what the action mask alone achieves."""
    return fill(free_table(problem), _refusing_last(rng.random(problem.reachable.shape)))


def search(problem: Problem) -> Ints:
    """A near-optimal assignment in about a millisecond or less; deterministic."""
    return search_slot(compiled(problem))


def _refusing_last(preference: Floats) -> Floats:
    return np.column_stack([preference, np.full(len(preference), -np.finfo(float).max)])


def _preferred(preference: Floats) -> Ints:
    return np.asarray(_refusing_last(preference).argmax(axis=1), dtype=np.int64)
