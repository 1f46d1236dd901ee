"""Short records at very uneven times."""

import numpy as np
import pandas as pd
import pytest
from test_auto import error

import idlfm_jax as idlfm


@pytest.fixture(scope="module")
def samples():
    """Three tests that err together, of samples minutes or weeks apart. `best` is the true model's."""
    rng, records = np.random.default_rng(0), []
    slow, shared = np.array([1.0, 0.6, -0.8]), np.array([0.5, -0.5, 0.4])
    for subject in range(60):
        time, signal = np.cumsum(np.exp(rng.normal(1, 2, 10))).repeat(3), np.tile(np.arange(3), 10)
        apart, hidden = abs(time[:, None] - time), rng.random(30) < 0.2
        kernel = np.outer(slow[signal], slow[signal]) * np.exp(-apart / 80) + 0.02 * np.eye(30)
        kernel += np.outer(shared[signal], shared[signal]) * (apart == 0)
        value = np.linalg.cholesky(kernel) @ rng.normal(size=30)
        best = kernel[:, ~hidden] @ np.linalg.solve(kernel[~hidden][:, ~hidden], value[~hidden])
        columns = {"signal": signal, "time": time, "value": value, "hidden": hidden, "best": best}
        records.append(pd.DataFrame(columns).assign(subject=subject))
    table = pd.concat(records, ignore_index=True)
    return table[~table.hidden], table[table.hidden]


@pytest.fixture(scope="module")
def model(samples):
    return idlfm.fit(samples[0])


def test_the_error_is_near_the_true_models_and_intervals_cover(samples, model):
    test, out = samples[1], idlfm.predict(model, samples[1])
    assert error(model, test) < 1.1 * ((test.best - test.value) ** 2).mean()
    assert 0.85 < out.value.between(out.lower, out.upper).mean() < 0.95


def test_time_scales_are_in_the_tables_units_and_a_samples_error_has_no_memory(model):
    factors = idlfm.explain(model).query("signal == 0 and part.str.startswith('factor')")
    slow, fast = factors.nlargest(2, "share").time_scale
    assert 40 < slow < 160
    assert fast < 0.3


def test_a_prediction_does_not_depend_on_the_other_queries(samples, model):
    at = samples[1].query("subject == 3")
    more = pd.concat([at, at.assign(time=at.time + 0.01)])
    pd.testing.assert_frame_equal(idlfm.predict(model, more)[: len(at)], idlfm.predict(model, at), rtol=1e-7)


def test_latent_is_exact_at_visits_and_a_file_keeps_that(samples, model, tmp_path):
    read = samples[0].query("signal == 0")
    x = idlfm.latent(model, read).filter(like="factor").to_numpy() @ model.loadings[0]
    assert np.corrcoef(x, read.value)[0, 1] > 0.95
    idlfm.save(model, tmp_path / "model.npz")
    for call in (idlfm.latent, idlfm.predict):
        pd.testing.assert_frame_equal(call(idlfm.load(tmp_path / "model.npz"), read), call(model, read))


def test_a_later_reading_replaces_an_earlier_one_on_request(model):
    first = model.readings[:1]
    later = pd.concat([first.assign(value=first.value + change) for change in (1, 2)])
    kept, replaced = (idlfm.fold_in(model, later, replace=replace) for replace in (False, True))
    assert len(kept.readings) == len(model.readings) + 2
    np.testing.assert_array_equal(replaced.readings.value, np.r_[first.value + 2, model.readings.value[1:]])
    assert idlfm.predict(replaced, first)["mean"][0] > idlfm.predict(kept, first)["mean"][0]


def test_a_stray_time_far_beyond_every_record_costs_few_knots(samples, model):
    at = samples[1].query("subject == 0")
    grown = idlfm.fold_in(model, model.readings[:1].assign(time=1e12))
    assert grown.n_basis < 12 * model.n_basis
    assert error(grown, at) < 1.5 * error(model, at)


@pytest.mark.slow
def test_a_growing_record_compiles_nothing_new(model, compilations):
    rng, counts = np.random.default_rng(1), []
    for hour in range(24):
        new = pd.DataFrame({"subject": "new", "signal": range(3), "time": hour, "value": rng.normal(size=3)})
        model = idlfm.fold_in(model, new)
        idlfm.predict(model, new)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]
