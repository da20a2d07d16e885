import numpy as np
import pytest

from stenv.agents.comparison.statistics import bootstrap


def costs(rng, seeds, episodes, seed_spread):
    """Skewed like real slots, with an effect for each episode and seed. The true mean is 10."""
    slots = 8 + rng.normal(0, 1, (1, episodes, 1)) + rng.exponential(2, (seeds, episodes, 10))
    return (slots + rng.normal(0, seed_spread, (seeds, 1, 1))).sum(axis=2)


@pytest.mark.parametrize(
    ("seeds", "episodes", "seed_spread"), [(1, 8, 0), (1, 50, 0), (3, 30, 0.3), (5, 30, 1)]
)
def test_intervals_cover_at_their_stated_rate(seeds, episodes, seed_spread):
    rng, counts = np.random.default_rng(0), np.full(episodes, 10.0)
    found = [bootstrap(costs(rng, seeds, episodes, seed_spread), counts) for _ in range(500)]
    assert np.mean([each.low <= 10 <= each.high for each in found]) == pytest.approx(0.95, abs=0.03)


def test_paired_differences_cover_and_gain_from_pairing():
    rng, counts, covered = np.random.default_rng(1), np.full(30, 10.0), []
    for _ in range(500):
        own, reference = costs(rng, 2, 30, 0)[:, None]
        found = bootstrap(own + 5, counts, reference)
        covered.append(found.low <= 0.5 <= found.high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)
    shifted = bootstrap(own + 5, counts, own)
    assert (shifted.low, shifted.high) == pytest.approx((0.5, 0.5))


def test_it_is_seeded_and_claims_nothing_from_one_episode():
    sums, counts = costs(np.random.default_rng(0), 2, 9, 1), np.full(9, 10.0)
    assert bootstrap(sums, counts) == bootstrap(sums, counts)
    assert np.isnan(bootstrap(sums[:, :1], counts[:1]).low)
