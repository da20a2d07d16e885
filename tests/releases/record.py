"""Store what a release does and writes, so that later code can be held to it.

With the release checked out in ../release:

    PYTHONPATH=../release python tests/releases/record.py tests/releases/COMMIT

It uses public names only, so it runs on any release.
"""

import json
import os
import sys
from pathlib import Path

import gymnasium
import numpy as np

from stenv.agents import decide, evaluate, train
from stenv.optimizers import first_fit, optimal, save_problem, save_solution

PRESETS = ["paper", "congested", "overloaded", "orbit"]
IDS = ["SatOffload-v0", "SatOffloadSequential-v0"]
METHODS = ["search", "optimal", "algorithm1", "ftp", "zfbf", "ro", "acr", "hco", "greedy"]
METHODS += ["first-fit", "masked-random", "lyapunov", "ppo", "dqn", "ppo@4"]
ALGOS = ["ppo", "dqn", "ppo-flat"]
SCENARIO = """\
base = "congested"
ground_users = 2
space_users = 3
base_stations = 1
satellites = 2
antennas = 2
episode_slots = 10
"""


def episode(name, preset, slots):
    """Slots played with `first-fit`'s targets and with random ones, in turn."""
    env = gymnasium.make(f"stenv:{name}", scenario=preset).unwrapped
    rng = np.random.default_rng(1)
    kept = {"observations": [env.reset(seed=7)[0]]}
    for slot in range(slots):
        problem, info = env.problem, {}
        targets = rng.integers(problem.nodes + 1, size=problem.users)
        targets = targets if slot % 2 else first_fit(problem)
        while not info:
            mask, action = env.action_masks(), targets[env.user] if "Seq" in name else targets
            observation, reward, _, _, info = env.step(action)
            step = {"masks": mask, "actions": action, "observations": observation}
            for field, value in (step | {"rewards": reward} | info).items():
                kept.setdefault(field, []).append(value)
    return {f"{name}/{preset}/{field}": np.array(values) for field, values in kept.items()}


def method_costs(preset):
    env, costs = gymnasium.make("stenv:SatOffload-v0", scenario=preset).unwrapped, {}
    for seed in range(4):
        env.reset(seed=seed)
        for method in METHODS:
            costs.setdefault(method, []).append(decide(method, env.problem, env.outlook).cost)
    return costs


def main(folder):
    folder.mkdir()
    os.chdir(folder)
    played = {}
    for preset in PRESETS:
        played |= episode(IDS[0], preset, 10) | episode(IDS[1], preset, 4)
    np.savez_compressed("episodes.npz", **played)
    Path("scenario.toml").write_text(SCENARIO)
    env = gymnasium.make("stenv:SatOffload-v0", scenario="scenario.toml").unwrapped
    env.reset(seed=0)
    save_problem(env.problem, "problem.json")
    save_solution(optimal(env.problem), "solution.json")
    small = {"scenario": "scenario.toml", "steps": 1000, "width": 8, "validation_slots": 10}
    for algo in ALGOS:
        train(algo, algo=algo, **small)
    trained = [f"./{algo}" for algo in ALGOS]
    results = evaluate([*trained, "search"], "scenario.toml", slots=20, out="results")
    costs = {preset: method_costs(preset) for preset in PRESETS}
    costs["trained"] = {row["method"]: row["cost"] for row in results.summary}
    Path("costs.json").write_text(json.dumps(costs) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
