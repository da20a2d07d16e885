"""The way back from a kernel's result to a `Solution`."""

from stenv.optimizers.kernels.inner import Outcome
from stenv.optimizers.problem import Problem, Solution


def as_solution(problem: Problem, outcome: Outcome) -> Solution:
    """A kernel's result in its public form."""
    target, power_w, cpu_hz, beams, energy_j, missed, cost = outcome
    antennas = [problem.ground_channel.shape[2]] * problem.base_stations
    antennas += [problem.satellite_channel.shape[2]] * problem.satellites + [0, 0]
    nodes = target[: len(beams)].tolist()
    beamformer = tuple([beams[user, : antennas[node]] for user, node in enumerate(nodes)])
    return Solution(target, power_w, cpu_hz, beamformer, energy_j, missed, cost)
