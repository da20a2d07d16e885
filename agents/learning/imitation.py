"""A warm start: cloning an expert's choices on training slots."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stenv.agents.learning.adapter import LearningEnv
from stenv.agents.learning.algorithms import copy_to_target
from stenv.agents.learning.experts import expert_actions
from stenv.agents.learning.masked_dqn import MaskedDQN

EPOCHS = 8
BATCH = 512
LEARNING_RATE = 3e-3
Q_TEMPERATURE = 0.02
"""DQN's Q-values, over this, are trained as logits."""
MAX_BYTES = 2**30
"""Demonstrations stop here, so that a large scenario cannot exhaust memory."""


def imitate(model: Any, env: LearningEnv, expert: str, slots: int) -> float:
    """Fit the model's choices to the expert's, and its values to the expert's returns; the loss."""
    data = _demonstrations(env, expert, slots, model.gamma)
    optimizer = torch.optim.Adam(model.policy.parameters(), LEARNING_RATE)
    batches = math.ceil(len(data[0]) / BATCH)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, EPOCHS * batches)
    model.policy.set_training_mode(True)
    for _ in range(EPOCHS):
        losses = []
        for rows in torch.randperm(len(data[0])).split(BATCH):
            loss = _loss(model, *(column[rows].to(model.device) for column in data))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            decay.step()
            losses.append(loss.item())
    copy_to_target(model)
    return float(np.mean(losses))


def _loss(model: Any, observations: Tensor, actions: Tensor, returns: Tensor) -> Tensor:
    if isinstance(model, MaskedDQN):
        scores = model.q_net(observations)
        choice = functional.cross_entropy(scores / Q_TEMPERATURE, actions)
        values = scores.gather(1, actions[:, None])
    else:
        values, log_probability, _ = model.policy.evaluate_actions(observations, actions)
        choice = -log_probability.mean()
    return choice + functional.smooth_l1_loss(values[:, 0], returns)


def _demonstrations(env: LearningEnv, expert: str, slots: int, gamma: float) -> list[Tensor]:
    """Observations, the expert's actions and its returns, one row a step."""
    layout = env.parts[0].layout
    turns = layout.users if layout.sequential else 1
    affordable = max(1, MAX_BYTES // (4 * layout.size * turns * env.num_envs))
    steps = turns * min(math.ceil(slots / env.num_envs), affordable)
    observations, players, played = env.reset(), [expert_actions(p, expert) for p in env.parts], []
    for _ in range(steps):
        actions = np.concatenate([next(player) for player in players])
        env.step_async(actions)
        following, rewards, dones, _ = env.step_wait()
        played.append((observations, actions, rewards, dones))
        observations = np.asarray(following)
    seen, chosen, returns, ended = (np.stack(column) for column in zip(*played, strict=True))
    # Coupled play is cut off mid-episode; its mean reward stands in for what would follow.
    future = returns.mean(axis=0) / (1 - gamma) if gamma < 1 else np.zeros(env.num_envs)
    tail = future.copy()
    for step in reversed(range(steps)):
        returns[step] += gamma * np.where(ended[step], tail, future)
        future = returns[step]
    return [torch.from_numpy(column).flatten(0, 1) for column in (seen, chosen, returns)]
