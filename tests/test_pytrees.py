"""From a table to the default's pure functions, and back."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from test_parts import drawn

import idlfm_jax as idlfm
from idlfm_jax.api.model import uncertainty_of
from idlfm_jax.auto import uncertainty
from idlfm_jax.core import joint
from idlfm_jax.runtime.devices import compiled

ARRAY, PLAIN = drawn(0), {"degree": 1, "rank": 1, "transform": False}
SD, MEAN = ARRAY.std((0, 2)), ARRAY.mean((0, 2))
AT = pd.DataFrame({"subject": 3, "signal": [1, 0, 0, 1, 1], "time": [30.4, 7, 58.9, 0.2, 30.4]})


def assay(params):
    """The second signal's noise is held at 0.8, against the readings' 0.5."""
    return joint.log_prior(params) - ((params.log_noise[1] - jnp.log(0.8 / SD[1])) / 0.003) ** 2 / 2


@compiled
def predicted(params, data, at):
    subject = jax.tree.map(lambda x: x[3], data)
    return joint.predict(params, subject, joint.condition(params, subject), at)


@pytest.fixture(scope="module")
def model():
    return idlfm.fit(ARRAY, prior=assay, without="correction", **PLAIN)


def test_a_prior_moves_the_fit_and_a_file_keeps_its_precision_but_not_its_code(model, tmp_path):
    assert model.noise[1] * SD[1] == pytest.approx(0.8, rel=0.03)
    idlfm.save(model, tmp_path / "model.npz")
    loaded = idlfm.load(tmp_path / "model.npz")
    changes = uncertainty.changes(uncertainty_of(loaded), 400, 0)
    assert changes[:, -1].std() == pytest.approx(
        0.003, rel=0.15
    )  # of the last parameter, which is that noise
    assert idlfm.predict(loaded, AT).equals(idlfm.predict(model, AT))
    with pytest.raises(ValueError, match="lost its prior"):
        idlfm.fit(ARRAY, init=loaded)


def test_changed_parameters_predict_what_the_pure_functions_do_at_new_times(model):
    at = pd.concat([AT, AT.assign(time=[-3, 61, 64, 70, -0.5])])
    params = model.params._replace(
        log_noise=model.params.log_noise + 0.7, loadings=0.8 * model.params.loadings
    )
    changed = idlfm.with_params(model, params)
    mean, variance, noise = map(np.asarray, predicted(params, model.data, idlfm.points(model, at)))
    out = idlfm.predict(changed, at)
    np.testing.assert_allclose(out["mean"], MEAN[at.signal] + SD[at.signal] * mean, atol=1e-7)
    # The table's sd holds the error of the mean too.
    assert (out["sd"] / (SD[at.signal] * np.sqrt(variance + noise))).between(1, 1.02).all()
    assert abs(out["mean"] - idlfm.predict(model, at)["mean"]).min() > 1e-4
    assert idlfm.predict(idlfm.with_params(changed, model.params), at).equals(idlfm.predict(model, at))


def test_given_parameters_are_taken_as_known_and_have_their_own_weights(model, tmp_path):
    changed = idlfm.with_params(model, model.params._replace(loadings=-model.params.loadings))
    idlfm.save(changed, tmp_path / "model.npz")
    loaded = idlfm.load(tmp_path / "model.npz")
    np.testing.assert_allclose(loaded.weights, -model.weights, atol=1e-9)
    noisy, curve = (idlfm.predict(loaded, AT, noise=noise).sd for noise in (True, False))
    np.testing.assert_allclose(noisy**2 - curve**2, (model.noise * SD)[AT.signal] ** 2, rtol=1e-6)


def test_mistakes_are_named(model):
    params = model.params
    for call, words in [
        (
            lambda: idlfm.with_params(model, params._replace(loadings=np.ones((2, 2)))),
            "loadings has the shape",
        ),
        (
            lambda: idlfm.with_params(model, params._replace(leads=np.nan * params.leads)),
            "leads holds numbers",
        ),
        (lambda: idlfm.points(model, AT.assign(subject=range(5))), "one subject"),
        (lambda: idlfm.points(model, AT.assign(end=AT.time + 1)), "no windows"),
        (lambda: idlfm.fit(ARRAY, prior=lambda p: -(p.loadings**2), **PLAIN), "one number"),
        (lambda: idlfm.fit(ARRAY, prior=lambda p: jnp.log(p.leads).sum(), **PLAIN), "not finite"),
        (lambda: idlfm.fit(ARRAY, prior=assay, method="als"), "applies to method auto"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
