"""A plain Gymnasium vector loop with the standard wrappers: random play within the masks."""

import gymnasium
import numpy as np
from gymnasium.wrappers.vector import NormalizeObservation, RecordEpisodeStatistics

envs = gymnasium.make_vec("stenv:SatOffloadSequential-v0", num_envs=64, episode_slots=10)
envs = RecordEpisodeStatistics(NormalizeObservation(envs))
rng, costs = np.random.default_rng(0), []

observations, _ = envs.reset(seed=0)
for _ in range(1000):
    masks = envs.unwrapped.action_masks()
    preferences = rng.random(masks.shape) + masks
    preferences[:, -1] = 1  # "not served" only when nothing else is allowed
    observations, rewards, _, truncated, info = envs.step(preferences.argmax(axis=1))
    if "cost" in info:
        costs.extend(info["cost"][info["_cost"]])

print(f"mean cost {np.mean(costs):.1f} J, mean return {np.mean(envs.return_queue):.2f}")
envs.close()
