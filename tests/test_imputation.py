"""Draws and completed tables, as an analysis that pools them needs them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from test_auto import split, wander

import idlfm_jax as idlfm
from experiments.studies import validity
from idlfm_jax.cli import main


@pytest.fixture(scope="module")
def draw():
    return validity.rare(np.random.default_rng(0), 20, 8, 60)


@pytest.fixture(scope="module")
def model(draw):
    return idlfm.fit(draw.observed, target=0)


@pytest.mark.slow
def test_draws_vary_as_much_as_a_bayesian_regressions_do(draw, model):
    """With the shared parameters held, the slopes would vary a third as much."""
    table = idlfm.complete(model, n_draws=200)
    ours = table[[0, 1]].to_numpy().reshape(200, 20, 60, 2).mT
    found, expected = (
        np.array([[x for x, _ in validity.analyse(values, None).values()] for values in draws])
        for draws in (ours, validity.chained(draw, 200, 0))
    )
    np.testing.assert_allclose(found.std(0), expected.std(0), rtol=0.25)
    assert (abs(found.mean(0) - expected.mean(0)) < expected.std(0)).all()


@pytest.mark.slow
def test_draws_mend_selective_dropout_as_a_saturated_model_does():
    """The fit takes the patients' slopes for idle in some of these trials, which biases its predictions."""
    found = []
    for seed in range(8):
        trial = validity.trial(np.random.default_rng(seed), 200, bent=True)
        copies = (method(trial, 60, seed) for method in (validity.auto, validity.chained))
        found.append([[validity.analyse(x, trial.arm)["effect"][0] for x in draws] for draws in copies])
    ours, theirs = np.mean(found, (0, 2))
    assert ours == pytest.approx(theirs, abs=0.35)
    ratio = np.divide(*np.std(found, 2).mean(0))
    assert ratio == pytest.approx(1, abs=0.15)


def test_a_subjects_draws_are_its_own_however_they_are_asked_for(model):
    at = pd.DataFrame({"subject": np.repeat([3, 4], 60), "time": np.tile(np.arange(60), 2)})
    together = idlfm.sample(model, at, 30, seed=7).value.to_numpy().reshape(30, 2, 60)
    grown = idlfm.fold_in(model, model.readings.query("subject == 0").assign(subject=99))
    alone = idlfm.sample(grown, at[:59:-1], 12, seed=7).value.to_numpy().reshape(12, 60)
    np.testing.assert_allclose(alone[:, ::-1], together[:12, 1], atol=1e-6)
    errors = (together - together.mean(0)).swapaxes(0, 1).reshape(2, -1)
    assert abs(np.corrcoef(errors)[0, 1]) < 0.1


def test_the_curve_is_surer_than_a_reading(model):
    curve, reading = (idlfm.predict(model, noise=noise) for noise in (False, True))
    assert (curve.sd < 0.5 * reading.sd).all()
    assert ((reading.lower < curve.lower) & (curve.lower < curve.upper) & (curve.upper < reading.upper)).all()


@pytest.mark.slow
def test_intervals_for_the_curve_cover_the_curve():
    """A fit's error in its parameters moves all its intervals together, so coverage holds only over fits."""
    covered = []
    for rng in map(np.random.default_rng, range(24)):
        factor = wander(rng, 0.9, 20, 1, 100)[..., 40:]
        curves, seen = factor * [[0.7], [1]], np.ones((20, 2, 60), bool)
        seen[:, 0] = rng.random((20, 60)).argsort(1) < 8
        train, test = split(curves + rng.normal(size=seen.shape) * [[0.7], [0.3]], seen)
        model = idlfm.fit(train, target=0, transform=False)
        curve = idlfm.predict(model, test, noise=False)
        covered.append(pd.Series(curves[~seen], curve.index).between(curve.lower, curve.upper))
        np.testing.assert_allclose(curve["mean"], idlfm.predict(model, test)["mean"])
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)


def test_a_completed_table_keeps_and_marks_the_readings(draw, model):
    table = idlfm.complete(model)
    assert list(table) == ["subject", "time", 0, 1, "0_measured", "1_measured"]
    np.testing.assert_array_equal(table["0_measured"], draw.seen.ravel())
    expected = np.where(draw.seen.ravel(), draw.values[:, 0].ravel(), idlfm.predict(model)["mean"])
    np.testing.assert_allclose(table[0], expected)
    halves = idlfm.complete(model, every=0.5, signals=[1])
    first = idlfm.complete(model, halves[["subject"]][:1], every=0.5, signals=[1])
    pd.testing.assert_frame_equal(first, halves[halves.subject == halves.subject[0]])
    assert halves["1_measured"].tolist() == [True, *[False, True] * 59] * 20


def test_draws_are_numbered_for_a_groupby_or_for_mice(draw, model):
    plain, laid_out = (idlfm.complete(model, [0, 1, 2.5], 3, seed=2, mice=mice) for mice in (False, True))
    assert plain.draw.tolist() == np.repeat([1, 2, 3], 60).tolist()
    assert (laid_out[".imp"].tolist(), laid_out[".id"].tolist()) == (
        np.repeat(range(4), 60).tolist(),
        [*range(1, 61)] * 4,
    )
    np.testing.assert_array_equal(laid_out[0][60:], plain[0])
    np.testing.assert_array_equal(laid_out[0][:60].notna(), np.c_[draw.seen[:, :2], np.zeros(20)].ravel())
    np.testing.assert_array_equal(
        plain.groupby(["subject", "time"])[0].nunique(), np.where(plain["0_measured"][:60], 1, 3)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": [1], "every": 1}, "not both"),
        ({"at": 5}, "a list of times"),
        ({"at": pd.DataFrame({"subject": [77], "time": 1})}, "Unknown subject 77"),
        ({"at": pd.DataFrame({"time": [1], "draw": 1}), "n_draws": 2}, "named 'draw'"),
        ({"every": "5min"}, "so every takes a positive number"),
        ({"mice": True}, "how many"),
        ({"n_draws": 0}, "n_draws"),
    ],
)
def test_a_mistake_is_named(model, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.complete(model, **options)


def test_the_command_line_gives_what_the_library_does(model, tmp_path, capsys):
    idlfm.save(model, path := tmp_path / "model.npz")
    for line, expected in [
        ("complete --draws 2 --mice --seed 3", idlfm.complete(model, n_draws=2, seed=3, mice=True)),
        ("interpolate --no-noise", idlfm.predict(model, noise=False)),
    ]:
        assert main([*line.split(), "--model", str(path)]) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        pd.testing.assert_frame_equal(found.iloc[:, : expected.shape[1]], expected.rename(columns=str))


def test_pooling_follows_rubins_rules():
    estimate, reach = validity.pool(np.array([1.0, 2, 3]), np.array([1.0, 2, 3]), 1e12)
    freedom = 2 * (1 + 2 / (4 / 3)) ** 2
    np.testing.assert_allclose([estimate, reach], [2, stats.t.ppf(0.975, freedom) * np.sqrt(2 + 4 / 3)])


@pytest.mark.slow
def test_the_correction_does_not_carry_the_cause_of_a_dropout_past_it():
    """A last reading is high, since that is why it is the last. Later ones are no higher than it implies."""
    trial = validity.trial(np.random.default_rng(0), 200, bent=True)
    options = {"target": 0, "covariates": pd.DataFrame({"arm": trial.arm})}
    corrected, plain = (idlfm.fit(trial.observed, without=x, **options) for x in (None, "correction"))
    for rows, differ in (trial.seen, True), (~trial.seen, False):
        at = pd.DataFrame(np.argwhere(rows), columns=["subject", "time"])
        shifts = idlfm.predict(corrected, at)["mean"] - idlfm.predict(plain, at)["mean"]
        assert (shifts.abs().max() > 0.1) == differ
