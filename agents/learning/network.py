"""The network that PPO and DQN share."""

import torch
from torch import Tensor, nn

from stenv.layout import ACTION, BATTERY, Layout

MASKED = -1e8
"""The score of an action that the mask forbids."""


class Reserves(nn.Module):
    """The value of the batteries alone, which is what one slot hands to the next.

    It is some ten times the rest of a state's value. Kept apart, it changes from one turn to the
    next only by what was drained, and does not drown the differences between actions.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.each = nn.Sequential(
            nn.Linear(len(BATTERY), width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.together = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, batteries: Tensor, is_satellite: Tensor) -> Tensor:
        """(batch, 1), from each row's battery features."""
        weights = is_satellite / is_satellite.sum(1, keepdim=True).clamp(min=1)
        value: Tensor = 10 * self.together((weights[:, None] @ self.each(3 * batteries))[:, 0])
        return value


class Scorer(nn.Module):
    """Scores each action of the sequential environment from its own row and a pool of all rows.

    One set of weights serves every row, so the numbers of users and nodes, and their order, do
    not matter. With `charge_known`, a score starts from the step's charge, which the row states,
    and only what follows from the action is learnt: Q-values need that precision, logits do not.
    """

    def __init__(self, coupled: bool, width: int, charge_known: bool) -> None:
        super().__init__()
        blocks = Layout(1, 1, True, coupled).blocks
        self._task, self._row = len(blocks["task"].features), len(blocks["actions"].features)
        self._charge_known = charge_known
        self.row_in, self.task_in = nn.Linear(self._row, width), nn.Linear(self._task, width)
        self.row_hidden = nn.Linear(width, width)
        self.context = nn.Sequential(nn.Linear(3 * width + self._task, width), nn.ReLU())
        self.score_row, self.score_context = nn.Linear(width, width), nn.Linear(width, width)
        self.score, self.direct = nn.Linear(width, 1), nn.Linear(self._row, 1, bias=False)
        self.value = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        self.reserves = Reserves() if coupled else None
        for layer in (self.score, self.direct):
            nn.init.zeros_(layer.weight)

    def forward(self, observations: Tensor, actions: int) -> tuple[Tensor, Tensor]:
        """Masked scores (batch, actions), and the state's value (batch, 1)."""
        task = observations[:, : self._task]
        rows = observations[:, self._task : self._task + actions * self._row]
        rows = rows.reshape(-1, actions, self._row)
        allowed, usable, satellite, charge = (
            rows[..., ACTION.index(name)]
            for name in ("allowed", "usable", "is_satellite", "extra_cost")
        )
        hidden = torch.relu_(self.row_in(rows) + self.task_in(task)[:, None])
        hidden = torch.relu(self.row_hidden(hidden))
        groups = torch.stack([usable, allowed * usable, satellite], dim=1)
        pooled = (groups / groups.sum(2, keepdim=True).clamp(min=1)) @ hidden
        context = self.context(torch.cat([pooled.flatten(1), task], dim=1))
        mixed = torch.relu_(self.score_row(hidden) + self.score_context(context)[:, None])
        scores, value = self.score(mixed)[..., 0], self.value(context)
        if self.reserves is not None:
            value = value + self.reserves(rows[..., len(ACTION) :][..., : len(BATTERY)], satellite)
        if self._charge_known:
            scores = scores + value - charge
        else:
            # Links differ by a hundredth of a miss. This path lets so faint a signal move logits.
            scores = scores + 10 * self.direct(rows)[..., 0]
        return scores.masked_fill(allowed == 0, MASKED), value


class SizedScorer(nn.Module):
    """A `Scorer` for a fixed number of actions, as SB3's policies call it."""

    def __init__(self, scorer: Scorer, actions: int) -> None:
        super().__init__()
        self.scorer, self._actions = scorer, actions

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Scores and value."""
        scores, value = self.scorer(observations, self._actions)
        return scores, value

    def forward_actor(self, observations: Tensor) -> Tensor:
        """Scores."""
        return self.forward(observations)[0]

    def forward_critic(self, observations: Tensor) -> Tensor:
        """Value."""
        return self.forward(observations)[1]
