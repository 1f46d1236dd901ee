"""Intervals for subjects that are far calmer or noisier than the rest."""

import numpy as np
import pytest
from test_auto import split, wander

import idlfm_jax as idlfm
from idlfm_jax.tables import widths
from idlfm_jax.tables.panel import to_panel


def learned(sd, scales=1.0, seed=0):
    """What is learned from 100 left-out errors of each subject, of these sizes beyond the model's."""
    errors = abs(np.random.default_rng(seed).normal(size=(len(sd), 1, 100))) * sd[:, None, None]
    given = to_panel(errors), errors.ravel(), np.ones((len(sd), 1)) * scales
    return widths.learn(*given), *given


@pytest.mark.parametrize("seed", range(5))
def test_series_that_differ_only_by_chance_keep_their_width(seed):
    found, *given = learned(np.ones(40), seed=seed)
    assert (found.of_series(*given) == 1).all()


def test_widths_follow_what_the_models_scales_have_missed():
    sd = np.repeat([0.1, 1, 5], [4, 32, 4])
    found, *given = learned(sd, scales=np.sqrt(sd)[:, None])
    ratios = found.of_series(*given)[:, 0] / given[1].reshape(40, -1).mean(1)
    np.testing.assert_allclose(ratios, np.median(ratios), rtol=0.05)


def test_a_readings_width_knows_nothing_of_its_own_error():
    found, panel, errors, scales = learned(np.repeat([0.1, 1, 5], 5))
    changed = errors + 50 * (np.arange(len(errors)) == 150)
    moved = ~np.isclose(found.of_readings(panel, errors, scales), found.of_readings(panel, changed, scales))
    assert np.flatnonzero(moved).tolist() == [*range(100, 149), *range(152, 200)]


@pytest.mark.slow
def test_intervals_cover_calm_and_noisy_subjects_alike():
    rng, sd = np.random.default_rng(0), np.repeat([0.05, 0.5, 3], [5, 20, 5])
    array = wander(rng, 0.9, 30, 1, 120) + 0.1 * rng.normal(size=(30, 2, 120))
    array[:, 0] += sd[:, None] * rng.normal(size=(30, 120))
    train, test = split(array, rng.random(array.shape) < [[0.4], [1]])
    out = idlfm.predict(idlfm.fit(train, target=0), test)
    covered = out.value.between(out.lower, out.upper).groupby(sd[out.subject]).mean()
    np.testing.assert_allclose(covered, 0.9, atol=0.06)
