"""An independent check of a solution against eq. (18).

Everything is recomputed from the raw channels and beamformers in plain NumPy. This module must
import no solver code: a mistake shared with the solvers would go unseen.
"""

import math
from dataclasses import dataclass

import numpy as np

from stenv.optimizers.problem import Problem, Solution, check_targets
from stenv.optimizers.support.arrays import Complexes, Floats, Ints
from stenv.optimizers.support.errors import InputError

TOLERANCE = 1e-9
"""How far, relative to its limit, a constraint may be exceeded."""


@dataclass(frozen=True, eq=False)
class Audit:
    """What a solution really achieves. Arrays have shape (U,) and are 0 for unserved users."""

    violations: tuple[str, ...]  # each names its constraint; empty when feasible
    cost: float
    energy_j: float  # weighted
    missed: int
    sinr: Floats
    rate_bps: Floats
    delay_s: Floats
    user_energy_j: Floats  # unweighted

    @property
    def feasible(self) -> bool:
        """Whether every constraint holds."""
        return not self.violations


def audit(problem: Problem, solution: Solution) -> Audit:
    """Score `solution` from its variables alone, ignoring the totals it reports.

    A malformed solution raises nothing: it is infeasible, at infinite cost.
    """
    try:
        solution = _well_formed(problem, solution)
    except (ValueError, TypeError) as error:
        nothing = np.zeros(problem.users)
        return Audit((str(error),), np.inf, np.inf, problem.users, *[nothing] * 4)

    served = solution.target < problem.nodes
    users = served.nonzero()[0]
    nodes, power, share = solution.target[users], solution.power_w[users], solution.cpu_hz[users]
    sinr, rate, delay, energy = np.zeros((4, problem.users))
    with np.errstate(all="ignore"):
        sinr[users], bandwidth = _links(problem, solution, users, nodes)
        rate[users] = bandwidth * np.log1p(sinr[users]) / math.log(2)
        sending, cycles = problem.data_bits[users] / rate[users], problem.cycles[users]
        delay[users] = sending + problem.fixed_delay_s[users, nodes] + cycles / share
        energy[users] = power * sending + problem.energy_coefficient[nodes] * cycles * share**2
        total = float(problem.weight @ energy)
        violations = _violations(problem, solution, delay)
    cost = total + float(problem.miss_penalty_j[~served].sum())
    return Audit(violations, cost, total, problem.users - len(users), sinr, rate, delay, energy)


def _well_formed(problem: Problem, solution: Solution) -> Solution:
    """The solution's variables as arrays of the right shapes, or an error that says what is off."""
    try:
        target = check_targets(solution.target, (problem.users,), problem.nodes)
    except InputError as error:
        raise InputError(f"(18f-h) {error}") from None
    power, cpu = np.asarray(solution.power_w, float), np.asarray(solution.cpu_hz, float)
    for name, values in (("power_w", power), ("cpu_hz", cpu)):
        if values.shape != (problem.users,) or not np.isfinite(values).all():
            raise InputError(f"{name} must hold {problem.users} finite numbers")
    beams = tuple(np.asarray(beam, complex) for beam in solution.beamformer)
    if len(beams) != problem.ground_users:
        raise InputError(f"(18k) {len(beams)} beamformers for {problem.ground_users} ground users")
    antennas = [problem.ground_channel.shape[2]] * problem.base_stations
    antennas += [problem.satellite_channel.shape[2]] * problem.satellites
    for user, (beam, node) in enumerate(zip(beams, target.tolist(), strict=False)):
        if node < len(antennas) and beam.shape != (antennas[node],):
            raise InputError(f"(18k) user {user}'s beamformer must have {antennas[node]} entries")
    return Solution(target, power, cpu, beams, 0.0, 0, 0.0)


def _links(problem: Problem, solution: Solution, users: Ints, nodes: Ints) -> tuple[Floats, Floats]:
    """The SINR and bandwidth of each of `users` at its node: eq. (1), (6) and (7)."""
    ground, stations = problem.ground_users, problem.base_stations
    radio = users < ground
    gain = np.zeros((problem.users, problem.nodes))  # optical; there is none to a base station
    gain[ground:, stations:] = problem.optical_gain
    sinr = solution.power_w[users] * gain[users, nodes]
    sinr[radio] = _radio_sinr(problem, solution, users[radio], nodes[radio])
    radio_hz = np.where(
        nodes < stations, problem.ground_bandwidth_hz, problem.satellite_bandwidth_hz
    )
    return sinr, np.where(radio, radio_hz, problem.optical_bandwidth_hz)


def _radio_sinr(problem: Problem, solution: Solution, users: Ints, nodes: Ints) -> Floats:
    """A node cancels the users that are stronger there, and hears the weaker ones.

    Each matrix has a row for each of `users`, and a column for every ground user.
    """
    everyone, own = np.arange(problem.ground_users), (np.arange(len(users)), users)
    channels = (problem.ground_channel, problem.satellite_channel)
    at_node = [*channels[0].swapaxes(0, 1), *channels[1].swapaxes(0, 1)]
    amplitude = np.empty((len(users), len(everyone)), complex)
    for row, (user, node) in enumerate(zip(users.tolist(), nodes.tolist(), strict=True)):
        amplitude[row] = np.vecdot(solution.beamformer[user], at_node[node])
    received = np.abs(amplitude) ** 2 * solution.power_w[: len(everyone)]
    strength = np.concatenate([np.vecdot(h, h).real for h in channels], axis=1).T[nodes]
    mine = strength[own][:, None]
    equal = np.abs(strength - mine) <= 1e-13 * mine  # but for rounding
    weaker = np.where(equal, everyone > users[:, None], strength < mine)
    return np.asarray(received[own] / (received.sum(axis=1, where=weaker) + 1))


def _violations(problem: Problem, solution: Solution, delay: Floats) -> tuple[str, ...]:
    found, loads = [], [0.0] * problem.nodes
    slack, ground_users = 1 + TOLERANCE, problem.ground_users
    given = (solution.target, solution.power_w, solution.cpu_hz, delay)
    limits = (problem.deadline_s, problem.max_power_w)
    rows = zip(*(column.tolist() for column in given + limits), strict=True)
    for user, (node, power, share, delay_s, deadline_s, max_power_w) in enumerate(rows):
        ground = user < ground_users
        if node == len(loads):
            if power != 0 or share != 0:
                found.append(f"user {user} is not served but has power or a CPU share")
            continue
        loads[node] += share
        if not problem.reachable[user, node]:
            found.append(f"({'18g' if ground else '18h'}) user {user} cannot reach node {node}")
        if not delay_s <= deadline_s * slack:
            found.append(
                f"({'18b' if ground else '18c'}) user {user} takes {delay_s:.10g} s, "
                f"over its deadline of {deadline_s:.10g} s"
            )
        if not 0 <= power <= max_power_w * slack:
            found.append(
                f"({'18i' if ground else '18j'}) user {user}'s power of {power:.10g} W is outside "
                f"0 to {max_power_w:.10g} W"
            )
        if not share > 0:
            found.append(f"user {user} is served with a CPU share of {share:g} Hz")
        if ground and not abs(_norm(solution.beamformer[user]) - 1) <= TOLERANCE:
            found.append(f"(18k) user {user}'s beamformer does not have norm 1")
    for node, (load, capacity) in enumerate(zip(loads, problem.cpu_hz.tolist(), strict=True)):
        if load > capacity * slack:
            found.append(
                f"({'18d' if node < problem.base_stations else '18e'}) node {node} gives out "
                f"{load:.10g} Hz, over its CPU of {capacity:.10g} Hz"
            )
    return tuple(found)


def _norm(vector: Complexes) -> float:
    return math.sqrt(np.vdot(vector, vector).real)
