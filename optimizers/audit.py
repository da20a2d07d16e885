"""An independent check of a solution against eq. (18).

Everything is recomputed from the raw channels and beamformers in plain NumPy. This module must
import no solver code: a mistake shared with the solvers would go unseen.
"""

from dataclasses import dataclass

import numpy as np

from stenv.optimizers.problem import Problem, Solution, check_targets
from stenv.optimizers.support.arrays import Floats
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
    sinr, rate, delay, energy = np.zeros((4, problem.users))
    with np.errstate(all="ignore"):
        for user in np.flatnonzero(served):
            node = solution.target[user]
            sinr[user], bandwidth = _link(problem, solution, int(user))
            rate[user] = bandwidth * np.log1p(sinr[user]) / np.log(2)
            sending = problem.data_bits[user] / rate[user]
            cycles = problem.data_bits[user] * problem.cycles_per_bit[user]
            share = solution.cpu_hz[user]
            delay[user] = sending + problem.fixed_delay_s[user, node] + cycles / share
            computing = problem.energy_coefficient[node] * cycles * share**2
            energy[user] = solution.power_w[user] * sending + computing
        total = float(problem.weight @ energy)
        violations = _violations(problem, solution, delay)
    cost = total + float(problem.miss_penalty_j[~served].sum())
    return Audit(violations, cost, total, int((~served).sum()), sinr, rate, delay, energy)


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
    for user, beam in enumerate(beams):
        if target[user] < problem.nodes:
            antennas = problem.channels_at(target[user]).shape[1]
            if beam.shape != (antennas,):
                raise InputError(f"(18k) user {user}'s beamformer must have {antennas} entries")
    return Solution(target, power, cpu, beams, 0.0, 0, 0.0)


def _link(problem: Problem, solution: Solution, user: int) -> tuple[float, float]:
    """A served user's SINR and bandwidth: eq. (1), (6) or (7)."""
    node, ground = int(solution.target[user]), problem.ground_users
    if user >= ground:
        satellite = node - problem.base_stations
        gain = problem.optical_gain[user - ground, satellite] if satellite >= 0 else 0.0
        return solution.power_w[user] * gain, problem.optical_bandwidth_hz
    channels = problem.channels_at(node)
    strength = (np.abs(channels) ** 2).sum(axis=1)
    equal = np.abs(strength - strength[user]) <= 1e-13 * strength[user]  # but for rounding
    weaker = np.where(equal, np.arange(ground) > user, strength < strength[user])
    received = np.abs(channels @ solution.beamformer[user].conj()) ** 2 * solution.power_w[:ground]
    at_station = node < problem.base_stations
    bandwidth = problem.ground_bandwidth_hz if at_station else problem.satellite_bandwidth_hz
    return received[user] / (received[weaker].sum() + 1), bandwidth


def _violations(problem: Problem, solution: Solution, delay: Floats) -> tuple[str, ...]:
    found = []
    slack = 1 + TOLERANCE
    for user, node in enumerate(solution.target):
        ground = user < problem.ground_users
        power, share = solution.power_w[user], solution.cpu_hz[user]
        if node == problem.nodes:
            if power != 0 or share != 0:
                found.append(f"user {user} is not served but has power or a CPU share")
            continue
        if not problem.reachable[user, node]:
            found.append(f"({'18g' if ground else '18h'}) user {user} cannot reach node {node}")
        if not delay[user] <= problem.deadline_s[user] * slack:
            found.append(
                f"({'18b' if ground else '18c'}) user {user} takes {delay[user]:.10g} s, "
                f"over its deadline of {problem.deadline_s[user]:.10g} s"
            )
        if not 0 <= power <= problem.max_power_w[user] * slack:
            found.append(
                f"({'18i' if ground else '18j'}) user {user}'s power of {power:.10g} W is outside "
                f"0 to {problem.max_power_w[user]:.10g} W"
            )
        if not share > 0:
            found.append(f"user {user} is served with a CPU share of {share:g} Hz")
        if ground and not abs(np.linalg.norm(solution.beamformer[user]) - 1) <= TOLERANCE:
            found.append(f"(18k) user {user}'s beamformer does not have norm 1")
    for node, capacity in enumerate(problem.cpu_hz):
        load = solution.cpu_hz[solution.target == node].sum()
        if load > capacity * slack:
            found.append(
                f"({'18d' if node < problem.base_stations else '18e'}) node {node} gives out "
                f"{load:.10g} Hz, over its CPU of {capacity:.10g} Hz"
            )
    return tuple(found)
