import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

from idlfm_jax.analysis import rivals, trials
from idlfm_jax.tables.panel import to_panel


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    knots, counts = np.cumsum(rng.integers(1, 4, 30)).astype(float), rng.integers(1, 3, 30)
    means, at = np.sin(knots / 4) + rng.normal(size=30), np.linspace(knots[0], knots[-1], 99)
    found = rivals.smooth(knots.repeat(counts), means.repeat(counts), at, 7.0)[:, 0]
    np.testing.assert_allclose(found, make_smoothing_spline(knots, means, counts, 7.0)(at), atol=1e-9)


@pytest.mark.parametrize("times", [[1], [1, 1, 1], [1, 2], [1, 2, 3], [0, 1e-9, 1, 2, 1e6, 1e6 + 1]])
def test_the_spline_stays_among_awkward_readings(times):
    values = np.arange(len(times)) % 2 * 10.0
    found = rivals.smooth(np.array(times, float), values, np.array([-1e9, 1.5, 5e5, 1e9]), 0.001)
    assert ((found >= values.min()) & (found <= values.max())).all()


def test_the_tuned_spline_smooths_noise_better_than_lines():
    time = np.arange(600)
    truth = np.sin(time / 30)
    panel = to_panel((truth + np.random.default_rng(0).normal(0, 0.5, 600))[None, None], time * 3600.0)
    hidden = trials.hide(panel, 0, 0, False)
    train, held = panel.where(~hidden), panel.where(hidden)
    smooth = rivals.spline(train, held, trials.hide(train, 0, 1, False))
    assert np.std(smooth - truth[hidden]) < 0.15 < 0.3 < np.std(rivals.linear(train, held) - truth[hidden])
