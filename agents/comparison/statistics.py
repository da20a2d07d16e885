"""Confidence intervals for means over episodes and training seeds."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from stenv.optimizers.support.arrays import Floats

LEVEL = 0.95
RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean with its interval, whose ends are NaN when one episode is all there is."""

    mean: float
    low: float
    high: float


def bootstrap(
    sums: Floats, weights: Floats, minus: Floats | None = None, seed: int = 0
) -> Estimate:
    """`sums.mean(0).sum() / weights.sum()`, with a percentile bootstrap interval.

    `sums` is (training seeds, episodes), each the total over an episode's slots. `weights` is
    (episodes,): slot counts for a mean, or another total for a ratio. `minus` is a reference's
    sums on the same episodes, for a paired difference.

    Slots of an episode share positions, so whole episodes are resampled; so are seeds. With few
    of either, a plain bootstrap is too narrow: deviations are stretched to Student's t.
    """
    rng = np.random.default_rng(seed)
    totals = sums.mean(axis=0) - (0 if minus is None else minus.mean(axis=0))
    if not weights.sum() > 0:
        return Estimate(np.nan, np.nan, np.nan)
    mean, episodes = float(totals.sum() / weights.sum()), len(weights)
    if episodes < 2:
        return Estimate(mean, np.nan, np.nan)
    counts = rng.multinomial(episodes, np.full(episodes, 1 / episodes), RESAMPLES)
    drawn = counts @ weights
    ratios = np.divide(counts @ totals, drawn, out=np.full(RESAMPLES, mean), where=drawn > 0)
    sources = [(ratios - mean, episodes)]
    for sign, table in ((1, sums), (-1, minus)):
        if table is not None and len(table) > 1:
            by_seed = sign * table.sum(axis=1) / weights.sum()
            resampled = rng.choice(by_seed, (RESAMPLES, len(table))).mean(axis=1)
            sources.append((resampled - by_seed.mean(), len(table)))
    deviations = np.array([values * np.sqrt(n / (n - 1)) for values, n in sources])
    variances, freedoms = deviations.var(axis=1), np.array([n - 1 for _, n in sources])
    if not variances.sum() > 0:
        return Estimate(mean, mean, mean)
    shares = variances / variances.sum()
    tail = (1 + LEVEL) / 2
    stretch = stdtrit(1 / (shares**2 / freedoms).sum(), tail) / ndtri(tail)  # Satterthwaite
    low, high = mean + stretch * np.quantile(deviations.sum(axis=0), [1 - tail, tail])
    return Estimate(mean, float(low), float(high))
