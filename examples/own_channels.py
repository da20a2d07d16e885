"""Solving your own channels: 6 ground users, 2 base stations with 8 antennas, no satellites."""

import numpy as np

from stenv.optimizers import Problem, audit, optimal, save_problem

rng = np.random.default_rng(0)
shape = (6, 2, 8)  # users, stations, antennas
channel = 1e-5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))  # yours goes here
noise_w = 1e-14

problem = Problem(
    ground_channel=channel / np.sqrt(noise_w),  # stenv's channels are noise-normalised
    ground_bandwidth_hz=20e6,
    data_bits=rng.uniform(200e3, 400e3, 6),
    cycles_per_bit=120,
    deadline_s=0.1,
    max_power_w=1.0,
    miss_penalty_j=1.0,
    cpu_hz=[2e9, 1e9],
    energy_coefficient=5e-27,
)
solution = optimal(problem)
print("targets:", solution.target, "powers (W):", solution.power_w.round(3))
print(f"cost {audit(problem, solution).cost:.5f} J; nothing costs under {solution.lower_bound:.5f}")
save_problem(problem, "my-problem.json")  # or .mat or .npz; for `evaluate.py solve`
