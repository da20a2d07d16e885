"""Your own tasks: sizes and deadlines from a CSV file with a row for each slot and user.

task_trace.csv is made up. The commands take the edit too, with the trace's sizes:
evaluate.py --edit examples/task_trace.py:traced --set ground_users=4 space_users=2
"""

from pathlib import Path

import gymnasium
import numpy as np

from stenv.optimizers import search

ROWS = np.genfromtxt(Path(__file__).with_suffix(".csv"), delimiter=",", names=True)
TRACE = np.sort(ROWS, order=["slot", "user"]).reshape(len(np.unique(ROWS["slot"])), -1)


def traced(problem, slot):
    """The edit. An episode that is longer than the trace goes round it again."""
    tasks = TRACE[slot % len(TRACE)]
    return problem.replace(
        data_bits=8e3 * tasks["kilobytes"],
        cycles_per_bit=tasks["cycles_per_bit"],
        deadline_s=tasks["deadline_ms"] / 1e3,
    )


if __name__ == "__main__":
    env = gymnasium.make("stenv:SatOffload-v0", ground_users=4, space_users=2, edit=traced)
    env.reset(seed=0)
    for slot in range(len(TRACE)):
        problem = env.unwrapped.problem
        *_, info = env.step(search(problem))
        print(f"slot {slot}: {problem.data_bits.sum() / 1e6:.1f} Mbit, cost {info['cost']:.1f} J")
