"""FTP, ZFBF and ACR: Algorithm 1 with one group of variables fixed and the rest optimised."""

import numpy as np

from stenv.optimizers.compiled import compiled
from stenv.optimizers.inner import InnerSolver, check_inner_solver
from stenv.optimizers.kernels.sic import link_gains
from stenv.optimizers.paper.alternating import alternate, choose_at_best
from stenv.optimizers.paper.offloading import offload
from stenv.optimizers.paper.reception import (
    assemble,
    gains_with,
    no_beams,
    on_target,
    pair_energies_j,
    served_ground,
    tight_shares_hz,
    weaker,
)
from stenv.optimizers.paper.steps import (
    POWER_MARGIN,
    allocate,
    best_beams,
    fixed_table,
    least_powers_w,
    starting_shares_hz,
)
from stenv.optimizers.problem import Problem, Solution
from stenv.optimizers.support.arrays import Bools, Complexes, Floats, Ints

POWER_ROUNDS = 500


def ftp(problem: Problem, inner_solver: InnerSolver = "fast") -> Solution:
    """Fixed transmit power: every served user sends at half its maximum."""
    check_inner_solver(inner_solver)
    half_w = problem.max_power_w / 2

    def choose(power_w: Floats) -> Ints:
        gains = link_gains(compiled(problem), power_w)
        shares = tight_shares_hz(problem, half_w[:, None] * gains)
        energy = pair_energies_j(problem, half_w[:, None], gains, shares)
        return offload(fixed_table(problem, energy, shares, np.isfinite(shares)))

    def beams_for(target: Ints) -> Complexes:
        return best_beams(problem, target, half_w * (target < problem.nodes), inner_solver)

    return alternate(
        problem, choose, lambda target: allocate(problem, target, beams_for, half_w, inner_solver)
    )


def zero_forcing_beam(problem: Problem, user: int, node: int, sending: Bools) -> Complexes:
    """The unit beamformer that nulls the `sending` users whom SIC has not yet cancelled.

    A antennas can null A - 1 users. If there are more, the strongest are nulled and the rest
    remain as interference.
    """
    channels = problem.channels_at(node)
    others = np.flatnonzero(weaker(problem, user, node) & sending)
    strongest = np.argsort(-compiled(problem).links["gain"][others, node], kind="stable")
    nulled, beam = channels[others[strongest[: channels.shape[1] - 1]]].T, channels[user]
    if nulled.size:
        beam = beam - nulled @ np.linalg.lstsq(nulled, beam)[0]
    return np.asarray(beam / (np.linalg.norm(beam) or 1.0))


def zfbf(problem: Problem, inner_solver: InnerSolver = "fast") -> Solution:
    """Zero-forcing receivers on stations and satellites; see `zero_forcing_beam`."""
    check_inner_solver(inner_solver)
    ground = problem.ground_users

    def choose(power_w: Floats) -> Ints:
        gains, power_w = compiled(problem).links["gain"].copy(), power_w[:ground]
        for user, node in np.argwhere(problem.reachable[:ground]).tolist():
            beam = zero_forcing_beam(problem, user, node, power_w > 0)
            received = np.abs(problem.channels_at(node) @ beam.conj()) ** 2
            gains[user, node] = received[user] / (
                1 + (received * power_w)[weaker(problem, user, node)].sum()
            )
        return choose_at_best(problem, gains)

    def beams_for(target: Ints) -> Complexes:
        beams = no_beams(problem)
        for user, node in served_ground(problem, target):
            beam = zero_forcing_beam(problem, user, node, target[:ground] < problem.nodes)
            beams[user, : len(beam)] = beam
        return beams

    return alternate(
        problem, choose, lambda target: allocate(problem, target, beams_for, None, inner_solver)
    )


def acr(problem: Problem, inner_solver: InnerSolver = "fast") -> Solution:
    """Average computing resources: shares of F / K on a station and F / (K + L) on a satellite.

    Such a share can cost more than the penalty; still, as in the paper, a task is left unserved
    only when no node can meet its deadline.
    """
    check_inner_solver(inner_solver)
    shares = starting_shares_hz(problem)

    def choose(power_w: Floats) -> Ints:
        gains = link_gains(compiled(problem), power_w)
        least_w = least_powers_w(problem, gains, shares)
        energy = pair_energies_j(problem, least_w, gains, shares)
        works = least_w <= problem.max_power_w[:, None]
        table = fixed_table(problem, energy, shares, works, refusing=False)
        return np.asarray(table.cost.argmin(axis=1))  # equal shares always fit

    return alternate(
        problem,
        choose,
        lambda target: _at_fixed_shares(problem, target.copy(), shares, inner_solver),
        lambda solution: (solution.missed, solution.cost),
    )


def _at_fixed_shares(
    problem: Problem, target: Ints, shares: Floats, inner_solver: InnerSolver
) -> Solution:
    """Powers by (35) and beamformers in turn; the user furthest from its deadline is dropped."""
    while True:
        power_w = np.zeros(problem.users)
        gain = on_target(compiled(problem).links["gain"], target)
        beams, beams_set_at_w = no_beams(problem), power_w
        for _ in range(POWER_ROUNDS):
            least_w = on_target(least_powers_w(problem, gain[:, None], shares), target)
            before, power_w = power_w, np.minimum(least_w * (1 + POWER_MARGIN), problem.max_power_w)
            if np.allclose(power_w, before, rtol=POWER_MARGIN / 10, atol=0):
                power_w = before
                break
            if not np.allclose(power_w, beams_set_at_w, rtol=1e-3, atol=0):
                beams, beams_set_at_w = best_beams(problem, target, power_w, inner_solver), power_w
            gain = gains_with(problem, target, power_w, beams)
        least_w = on_target(least_powers_w(problem, gain[:, None], shares), target)
        late = np.flatnonzero(least_w > power_w)
        if not len(late):
            return assemble(problem, target, power_w, beams, on_target(shares, target))
        target[late[(power_w[late] / least_w[late]).argmin()]] = problem.nodes
