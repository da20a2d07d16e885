"""The example problems, and seeded random ones that reach every corner of the model."""

from pathlib import Path

import numpy as np

from stenv.optimizers import Problem, load_problem, load_solution

FOLDER = Path(__file__).parent / "problems"
NAMES = ["binding", "congested", "crowded", "mixed", "overloaded", "paper", "tiny"]
HEAVY = ["heavy-03", "heavy-07", "heavy-33"]


def example(name):
    """An example problem and the best solution known for it."""
    return load_problem(FOLDER / f"{name}.json"), load_solution(FOLDER / f"{name}.best.json")


def random_problem(seed, most_users=7, most_nodes=3, corners=True):
    """Mixed weights, heavy interference, tight CPUs; with `corners`, zeros and absent parts too."""
    rng = np.random.default_rng(seed)
    least = 0 if corners else 1
    ground, space = rng.integers(least, most_users + 1), rng.integers(least, most_users // 2 + 2)
    stations, satellites = rng.integers(least, most_nodes + 1, 2)
    users, nodes = ground + space, stations + satellites

    def holes(values, chance):
        return values * (rng.random(np.shape(values)) >= chance * corners)

    def channel(count):
        shape = (ground, count, rng.integers(1, 6))
        level = holes(10 ** rng.uniform(0.3, 3.5, (ground, count, 1)), 0.08)
        return level * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    scale = rng.choice([1, 8])
    return Problem(
        data_bits=scale * rng.uniform(1e5, 4e5, users),
        cycles_per_bit=rng.uniform(100, 150, users),
        deadline_s=np.maximum(holes(rng.uniform(0.08, 0.2, users), 0.05), 1e-3),
        max_power_w=holes(rng.uniform(0.2, 1.5, users), 0.03),
        weight=holes(rng.uniform(0.3, 3, users), 0.03),
        miss_penalty_j=(0.8 if scale == 1 else 150) * rng.uniform(0.3, 2, users),
        cpu_hz=holes(scale * rng.uniform(0.3e9, 1.6e9, nodes), 0.04),
        energy_coefficient=holes(rng.uniform(2e-27, 8e-27, nodes), 0.04),
        ground_bandwidth_hz=rng.choice([5e6, 20e6]),
        ground_channel=channel(stations),
        satellite_channel=channel(satellites),
        optical_gain=holes(10 ** rng.uniform(2, 11, (space, satellites)), 0.08),
        reachable=rng.random((users, nodes)) > 0.08,
        fixed_delay_s=rng.uniform(0, 0.01, (users, nodes)),
    )


def random_targets(problem, seed):
    """Any targets at all, but mostly ones that a user can reach."""
    rng = np.random.default_rng(seed)
    odds = np.column_stack([problem.reachable + 0.1, np.full(problem.users, 0.1)])
    return np.array([rng.choice(len(row), p=row / row.sum()) for row in odds], dtype=int)


def heavy_problem(seed):
    """Three or four ground users and a space user, on a station and a satellite of one or two
    antennas. Tasks are large and penalties high, so serving all turns on who lowers its power."""
    rng = np.random.default_rng([seed, 1])
    ground, antennas = rng.choice([3, 3, 4]), rng.integers(1, 3)
    users = ground + 1

    def channel():
        shape = (ground, 1, antennas)
        level = 10 ** rng.uniform(0.8, 2.2, (ground, 1, 1))
        return level * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    return Problem(
        data_bits=rng.uniform(1.6e6, 3.2e6, users),
        cycles_per_bit=rng.uniform(100, 150, users),
        deadline_s=rng.uniform(0.09, 0.13, users),
        max_power_w=rng.uniform(0.3, 1.5, users),
        weight=rng.uniform(0.5, 2, users),
        miss_penalty_j=rng.uniform(500, 1600, users),
        cpu_hz=rng.uniform(8e9, 18e9, 2),
        energy_coefficient=10 ** rng.uniform(-27.5, -26.3, 2),
        ground_channel=channel(),
        satellite_channel=channel(),
        optical_gain=10 ** rng.uniform(2.5, 5, (1, 1)),
        fixed_delay_s=rng.uniform(0, 0.004, (users, 2)),
    )
