"""Example problems with extensions, and seeded ones with any combination of them."""

import itertools
import json

import numpy as np
from problem_bank import FOLDER, heavy_problem, random_problem

from stenv.optimizers import audit, load_problem, solve

EXTENSIONS = ("own", "delay", "local")
COMBINATIONS = [
    "+".join(some) for count in (1, 2, 3) for some in itertools.combinations(EXTENSIONS, count)
]
STORED = [f"{kind}-0{number}" for kind in (*EXTENSIONS, "combined") for number in (0, 1)]


def stored(name):
    """An example problem, and the fields of the best solution known for it."""
    folder = FOLDER / "extensions"
    best = json.loads((folder / f"{name}.best.json").read_text())
    return load_problem(folder / f"{name}.json"), best


def extended(problem, combination, seed):
    """`problem` with extensions that are sized to matter. Some users go without each."""
    rng, users, changes = np.random.default_rng([seed, 2]), problem.users, {}
    needed_hz = problem.cycles / problem.deadline_s
    if "own" in combination:
        changes["cancellation"] = "own"
    if "delay" in combination:
        typical_w = 2e-27 * np.median(problem.cycles / 0.12) ** 3 if users else 0
        weights = typical_w * 10 ** rng.uniform(-0.5, 1.5, users)
        changes["delay_weight_j_per_s"] = weights * (rng.random(users) > 0.2)
    if "local" in combination:
        speeds = needed_hz * rng.uniform(0.8, 2.5, users)
        changes["local_cpu_hz"] = speeds * (rng.random(users) > 0.2)
        coefficients = 10 ** rng.uniform(-27, -25.7, users)
        changes["local_energy_coefficient"] = coefficients * (rng.random(users) > 0.05)
    return problem.replace(**changes)


def awkward_problem(combination, seed):
    """Any size from nothing up, with zeros anywhere, and some idle users as queues have."""
    problem = extended(random_problem(seed), combination, seed)
    busy = np.random.default_rng([seed, 3]).random(problem.users) > 0.1
    return problem.replace(
        reachable=problem.reachable & busy[:, None], miss_penalty_j=problem.miss_penalty_j * busy
    )


def small_problem(combination, seed):
    """Small enough for the reference solver. Odd seeds have heavy interference."""
    problem = heavy_problem(seed) if seed % 2 else random_problem(seed, 3, 1, corners=False)
    return extended(problem, combination, seed)


def any_targets(problem, seed):
    """Any targets at all, devices included, even for users who have none."""
    last = problem.nodes + problem.has_devices
    return np.random.default_rng(seed).integers(0, last + 1, problem.users)


def harm(problem, solution):
    """What interference adds to the served tasks' cost, as a share of their cost without it."""

    def orthogonal(channel):
        return np.linalg.norm(channel, axis=2, keepdims=True) * np.eye(len(channel))[:, None]

    apart = problem.replace(
        ground_channel=orthogonal(problem.ground_channel),
        satellite_channel=orthogonal(problem.satellite_channel),
    )
    served = solution.target < problem.nodes
    alone = audit(apart, solve(apart, solution.target)).user_cost[served].sum()
    return audit(problem, solution).user_cost[served].sum() / alone - 1 if alone else 0.0
