"""DROO (Huang, Bi and Zhang): a network learns to imitate the best of its own candidates.

Theirs decides every user at once, between two targets. With many targets that cannot pack, so here
the network decides one user at a time, under the mask, and the candidates are sampled.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from stenv.agents.learning.adapter import LearningEnv
from stenv.agents.learning.loop import Loop
from stenv.agents.learning.masked_ppo import ScorerPolicy
from stenv.agents.learning.network import MaskedNetwork, torch_score
from stenv.agents.learning.padding import Padding
from stenv.agents.learning.scoring import sampled
from stenv.optimizers.compiled import compiled
from stenv.optimizers.kernels.search import costs_of
from stenv.outlook import Rollout


class DROO(Loop):
    """For each slot, the likeliest assignment and `candidates - 1` sampled ones are scored by the
    inner solver. The cheapest is played, and joins a ring that is learnt by cross-entropy."""

    gamma = 0.0
    """It has no use for a value."""

    def __init__(
        self,
        network: Callable[[], MaskedNetwork],
        candidates: int,
        temperature: float,
        buffer_size: int,
        batch_size: int,
        gradient_steps: int,
        **loop: Any,
    ) -> None:
        super().__init__(**loop)
        env: LearningEnv = self.env
        spaces = env.observation_space, env.action_space
        self.policy = ScorerPolicy(*spaces, lambda _: 0.0, network=network).to(self.device)
        self._layout, self._batches = env.parts[0].layout, (gradient_steps, batch_size)
        self._heat = np.append(0.0, np.full(candidates - 1, temperature))
        self._seen = np.zeros((buffer_size, self._layout.size), np.float32)
        self._chosen, self._kept = np.zeros(buffer_size, np.int64), 0

    def play(self) -> int:
        """One slot in every copy."""
        before = self._kept
        for part in self.env.parts:
            self._play_slot(part.unwrapped)
        return self._kept - before

    def _play_slot(self, env: Any) -> None:
        padding, heat = Padding(env.layout, self._layout), np.tile(self._heat, env.num_envs)
        score, problems = torch_score(self.policy.mlp_extractor, self._layout), env.call("problem")
        rollouts = [
            Rollout(problem, outlook, True, len(self._heat), env.layout)
            for problem, outlook in zip(problems, env.call("outlook"), strict=True)
        ]
        turns = []
        for _ in range(env.layout.users):
            seen = np.concatenate([rollout.observations for rollout in rollouts])
            actions = padding.own_actions(
                sampled(score(padding.observations(seen)), heat, self.rng)
            )
            for rollout, own in zip(rollouts, np.split(actions, len(rollouts)), strict=True):
                rollout.play(own)
            turns.append((seen, actions))
        costs = [costs_of(compiled(p), r.targets) for p, r in zip(problems, rollouts, strict=True)]
        winners = np.argmin(costs, axis=1) + len(self._heat) * np.arange(env.num_envs)
        for seen, actions in turns:
            env.step(actions[winners])
            places = (self._kept + np.arange(len(winners))) % len(self._chosen)
            self._seen[places] = padding.observations(seen[winners])
            self._chosen[places] = padding.actions[actions[winners]]
            self._kept += len(winners)

    def fit(self) -> float:
        """Mini-batches from the ring."""
        losses = []
        for rows in self.rng.integers(min(self._kept, len(self._chosen)), size=self._batches):
            seen, chosen = (
                torch.from_numpy(each[rows]).to(self.device) for each in (self._seen, self._chosen)
            )
            scores = self.policy.mlp_extractor.forward_actor(seen)
            losses.append(self.descend(functional.cross_entropy(scores, chosen)))
        return float(np.mean(losses))
