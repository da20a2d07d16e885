"""SB3's DQN with action masks and double Q-learning."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import DQN
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor
from torch.nn import functional

from stenv.agents.learning.network import MaskedNetwork
from stenv.layout import Layout


class ScorerQNetwork(QNetwork):
    """Q-values from a `MaskedNetwork`, so that every argmax over them is masked."""

    def __init__(self, network: MaskedNetwork, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.q_net = network  # type: ignore[assignment]

    def forward(self, obs: PyTorchObs) -> Tensor:
        """Masked Q-values."""
        scores: Tensor = self.q_net(obs)[0]
        return scores


class ScorerDQNPolicy(DQNPolicy):
    """A DQN policy whose two networks are made by `network`."""

    def __init__(
        self, *args: Any, layout: Layout, network: Callable[[], MaskedNetwork], **kwargs: Any
    ) -> None:
        self.layout, self._network = layout, network
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        """A new Q-network."""
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return ScorerQNetwork(self._network(), **arguments)


class MaskedDQN(DQN):
    """Explores among allowed actions only, and lets the online network pick the target's action."""

    policy: ScorerDQNPolicy

    def predict(  # type: ignore[override]
        self,
        observation: NDArray[Any],
        state: tuple[NDArray[Any], ...] | None = None,
        episode_start: NDArray[Any] | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], tuple[NDArray[Any], ...] | None]:
        """The best allowed action or, at the exploration rate, any allowed one; copy by copy."""
        best = self.policy.predict(observation, deterministic=True)[0]
        if deterministic:
            return best, state
        allowed = self.policy.layout.split(observation)["actions"]["allowed"]
        rng = self.action_space.np_random
        anything = (allowed * (1 + rng.random(allowed.shape))).argmax(axis=-1)
        return np.where(rng.random(best.shape) < self.exploration_rate, anything, best), state

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        # SB3 would sample unmasked actions until learning starts.
        return super()._sample_action(0, action_noise, n_envs)

    def targets(self, rewards: Tensor, after: Tensor, discounts: Tensor) -> Tensor:
        """Double Q-learning's targets for transitions that lead to the observations `after`."""
        with torch.no_grad():
            chosen = self.q_net(after).argmax(dim=1, keepdim=True)
            future: Tensor = self.q_net_target(after).gather(1, chosen)
        return rewards + discounts * future

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Gradient steps on the replay buffer."""
        assert self.replay_buffer is not None
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            discounts = self.gamma if batch.discounts is None else batch.discounts
            wanted = self.targets(
                batch.rewards, batch.next_observations, (1 - batch.dones) * discounts
            )
            found = self.q_net(batch.observations).gather(1, batch.actions.long())
            loss = functional.smooth_l1_loss(found, wanted)
            self.policy.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
            self.policy.optimizer.step()
            losses.append(loss.item())
        self._n_updates += gradient_steps
        self.logger.record("train/loss", np.mean(losses))
