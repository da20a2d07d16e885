"""Your own method against ours.

The same from the command line:
    python evaluate.py --methods examples/custom_method.py:least_loaded first-fit algorithm1
"""

import numpy as np

from stenv.agents import Policy, evaluate


def least_loaded(problem):
    """A function of the problem: the largest task first, to the node with the most CPU left."""
    free = problem.cpu_hz.copy()
    targets = np.full(problem.users, problem.nodes)  # `problem.nodes` means "not served"
    for user in np.argsort(-problem.cycles):
        need = 1.1 * problem.cycles[user] / problem.deadline_s[user]
        room = np.where(problem.reachable[user], free, 0)
        if room.max() >= need:
            targets[user] = room.argmax()
            free[targets[user]] -= need
    return targets


def tightest_fit(observation, mask, layout):
    """A policy on observations, one user at a time: the node that the task fills best."""
    left = layout.split(observation)["actions"]["free_after"]
    fits = np.flatnonzero(mask[:-1])
    return fits[left[fits].argmin()] if len(fits) else layout.nodes


if __name__ == "__main__":
    methods = [least_loaded, Policy(tightest_fit, sequential=True), "first-fit", "algorithm1"]
    print(evaluate(methods, "congested", slots=100, workers=1))
