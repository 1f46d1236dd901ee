"""Programs written against the releases: every public name, argument and flag, used as it was.

Add to this file when a release adds to the surface. Never change what is here.
"""

import io

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest

import idlfm_jax as idlfm
from idlfm_jax import core
from idlfm_jax.cli import main
from idlfm_jax.core.types import float64

BASIS = {"n_basis": 20, "degree": 2, "time_range": (0, 60)}
PEOPLE = pd.DataFrame({"subject": range(5), "age": [30, 41, 52, 38, 67]})


@pytest.fixture(scope="module")
def data():
    return idlfm.simulate(
        setting="1.3", seed=1, n_subjects=4, n_signals=3, n_times=60, noise=0.3, continuous=False
    )


@pytest.fixture(scope="module")
def array(data):
    return data.truth.value.where(data.truth.observed).to_numpy().reshape(4, 3, 60)


@pytest.fixture(scope="module")
def model(array):
    return idlfm.fit(
        data=array,
        times=np.arange(1, 61),
        target=2,
        method="auto",
        covariates=PEOPLE,
        rank=2,
        standardize=True,
        transform=False,
        tol=1e-3,
        max_iter=50,
        seed=3,
        init=None,
        progress=False,
        **BASIS,
    )


def test_a_simulation(data):
    train, test, truth, target, loadings, factors = data
    np.testing.assert_array_equal(train.value, truth.value[truth.observed])
    np.testing.assert_array_equal(test.value, truth.value[~truth.observed & (truth.signal == target)])
    assert (target, loadings.shape, factors.shape) == (data.target, (3, 3), (4, 3, 60))
    for name in ("1.1", "1.2", "2.1", "2.2", "2.3", "3.1", "3.2", "3.3", "MCAR", "MAR", "MNAR"):
        assert len(idlfm.simulate(name, n_subjects=2, n_times=20).train)


def test_a_models_attributes(data, model):
    assert isinstance(model, idlfm.Model)
    assert (model.method, model.target, model.rank, model.n_basis, model.penalty) == ("auto", 2, 2, 20, None)
    assert (model.subjects.tolist(), model.signals.tolist()) == ([0, 1, 2, 3], [0, 1, 2])
    shapes = [x.shape for x in (model.loadings, model.weights, model.noise, model.dynamics)]
    assert shapes == [(3, 2), (4, 2, 20), (3,), (2, 2)]
    assert model.knot_spacing == pytest.approx(60 / 18)
    with float64():
        posterior = jax.jit(lambda p, d: core.log_likelihood(p, d) + core.joint.log_prior(p))(
            model.params, model.data
        )
    np.testing.assert_allclose(
        [model.loss, model.history[-1]], -float(posterior), atol=0.02 * len(data.train)
    )
    assert model.status in ("converged", "out of iterations")
    pd.testing.assert_frame_equal(model.readings, data.train)


def test_the_calls_on_a_model(data, array, model, tmp_path):
    at = data.test[["subject", "signal", "time"]]
    out = idlfm.predict(model=model, at=at, level=0.8, extend=False)
    assert list(out) == [*at, "mean", "sd", "lower", "upper"]
    draws = idlfm.sample(model=model, at=at, n_draws=3, seed=1, noise=False)
    assert (list(draws), len(draws)) == ([*at, "draw", "value"], 3 * len(at))
    assert list(idlfm.latent(model=model, at=at)) == [*at, "factor_1", "factor_2"]
    assert len(idlfm.predict(model)) == len(idlfm.latent(model)) == len(idlfm.sample(model)) / 20

    more = np.concatenate([np.full(array.shape, np.nan), array[:1]])
    folded = idlfm.fold_in(model=model, data=more, times=np.arange(1, 61), covariates=PEOPLE)
    assert len(folded.subjects) == 5
    assert idlfm.fit(data.train, init=model).rank == 2
    idlfm.save(model=model, path=tmp_path / "model.npz")
    pd.testing.assert_frame_equal(idlfm.predict(idlfm.load(path=tmp_path / "model.npz"), at, 0.8), out)


def test_the_papers_estimators_and_their_sweep(data, array):
    how = {"method": "agd", "penalty_kind": "derivative", "optimizer": optax.adam(0.1), "alternate": True}
    how |= {"standardize": False, "tol": 1e-4, "max_iter": 30, "progress": False, **BASIS}
    model = idlfm.fit(data.train, rank=2, penalty=1.0, step_size=0.5, **how)
    assert (model.penalty, model.noise, model.dynamics) == (1.0, None, None)
    assert list(idlfm.predict(model, data.test, extend=True)) == [*data.test, "mean"]
    grid = {"rank": [1, 2], "penalty": [1.0], "step_size": [0.5], "seed": [0]}
    split = {"validation": "random", "holdout": 0.3, "split_seed": 1, "staged": True, "chunk_size": 2}
    rows = idlfm.sweep(data=array, times=np.arange(1, 61), target=2, **grid, **split, **how)
    assert list(rows) == [*grid, "validation_mse", "loss", "status", "n_iter", "n_basis", "stage"]
    assert idlfm.plot.sweep(results=rows, x="penalty", y="rank", ax=plt.subplots()[1]).has_data()


def test_the_plots(model):
    plot, between = idlfm.plot, (5, 40)
    figure = plot.signals(
        model=model, subject=1, signals=[2], between=between, level=0.5, figure=plt.figure()
    )
    drawn = [
        figure.axes[0],
        plot.latent(model=model, subject=1, between=between, ax=plt.subplots()[1]),
        plot.loadings(model=model, ax=plt.subplots()[1]),
        plot.missing(data=model, subject=1, between=between, ax=plt.subplots()[1]),
        plot.history(model=model, ax=plt.subplots()[1]),
    ]
    assert all(ax.has_data() for ax in drawn)
    plt.close("all")


READING = {
    "subject": "who",
    "signal": "what",
    "time": "when",
    "value": "much",
    "signals": "a,b",
    "missing": "-1",
    "pattern": "{subject}",
    "time_unit": "s",
    "timezone": "Europe/London",
    "encoding": "cp1251",
    "decimal": ".",
}


@pytest.fixture
def exported(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subject, signal, time, value = (column for _, column in data.train.items())
    columns = {"who": subject, "what": signal.map("abc".__getitem__), "when": 1_700_000_000 + 60 * time}
    pd.DataFrame(columns | {"much": value}).to_csv("in.csv", index=False)
    PEOPLE.rename(columns={"subject": "who"}).to_csv("people.csv", index=False)


def test_reading(data, exported, tmp_path):
    table = idlfm.read("in.csv", dayfirst=True, **READING | {"signals": ["a", "b"], "missing": -1})
    assert (len(table), str(table.time.dt.tz)) == ((data.train.signal < 2).sum(), "Europe/London")
    with pytest.raises((OSError, ValueError), match="nowhere"):
        idlfm.datasets.multisensor(source=tmp_path / "nowhere", cache=tmp_path)


def test_the_command_line(exported, capsys, tmp_path):
    def run(line):
        code, captured = main(line.split()), capsys.readouterr()
        assert code == 0, captured.err
        return captured.out

    reading = " ".join(f"--{name.replace('_', '-')}={value}" for name, value in READING.items())
    model = "--method als --rank 1 --penalty 1 --n-basis 20 --seed 1 --level 0.8 --quiet"
    shared = f"in.csv --target b --covariates people.csv {reading} {model}"
    run(f"interpolate {shared} --dayfirst --every 5min -o out.csv --plot out.png --save model.npz")
    assert {"out.csv", "out.png", "model.npz"} <= {path.name for path in tmp_path.iterdir()}
    first = pd.read_csv("out.csv")
    assert list(first) == ["subject", "signal", "time", "mean", "measured"]
    first[["subject", "time"]].to_csv("at.csv", index=False)
    run("interpolate --model model.npz --at at.csv --output again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), first)
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run("interpolate --model model.npz --at at.csv"))), first
    )
    assert "linear interpolation" in run(f"evaluate {shared} --no-dayfirst")
    assert "noise floor" in run(f"demo {model}")
    assert run("--version").startswith("idlfm ")


def test_the_core(data, strict):
    subject, signal, time, value = (jnp.asarray(column) for _, column in data.train.items())
    jitter = jax.random.normal(jax.random.key(0), (3, 2))

    @jax.jit
    def program():
        knots = core.even_knots(start=0.0, stop=60.0, n_basis=12, degree=2, clamped=True)
        basis = core.bspline_basis(times=time, knots=knots, degree=2, derivative=0)
        basis = core.LocalBasis(first=basis.first, values=basis.values)
        readings = core.Readings(subject=subject, signal=signal, basis=basis, value=value)
        moments = core.compute_moments(readings=readings, n_subjects=4, n_signals=3, n_basis=12)
        moments = core.Moments(
            gram=moments.gram, cross=moments.cross, squares=moments.squares, counts=moments.counts
        )
        one, problem = jax.tree.map(lambda x: x[0], moments), {"moments": moments, "penalty": 1.0}
        matrix = core.roughness_matrix(knots=knots, degree=2, derivative=1, stop=60.0)

        start = core.als.init(moments=moments, jitter=jitter)
        state, trace = core.run(
            step=lambda s: core.als.step(state=s, matrix=None, **problem),
            state=core.als.State(loadings=start.loadings, weights=start.weights),
            tol=1e-12,
            max_iter=300,
        )
        trace = core.Trace(history=trace.history, n_iter=trace.n_iter, status=trace.status)
        fitted, penalized = state._asdict(), {"penalty": 1.0, "penalty_fn": core.ridge}
        curves = core.latent_factors(weights=state.weights[0], basis=basis)
        first = core.fitted_values(readings=readings, **fitted)[0]
        alike = [
            (trace.loss, core.loss(moments=moments, **fitted, **penalized)),
            (trace.loss, core.loss_from_readings(readings=readings, **fitted, **penalized)),
            (trace.status, core.Status.CONVERGED.value),
            (first, curves[0] @ state.loadings[signal[0]]),
            (state.loadings, core.als.update_loadings(weights=state.weights, **problem)),
            (
                state.weights[0],
                core.als.update_weights(loadings=state.loadings, moments=one, penalty=1.0, matrix=None),
            ),
        ]
        positive = [
            core.ridge(weights=state.weights),
            core.roughness(weights=state.weights, matrix=matrix),
            core.total_variation(weights=state.weights, smoothing=0.01),
            basis.indices.max(),
        ]

        how = {"penalty_fn": core.ridge, "optimizer": None, "alternate": False}
        loadings, weights, memory, stiffness = core.agd.init(moments=moments, jitter=jitter, **how)
        descent = core.agd.State(loadings=loadings, weights=weights, memory=memory, stiffness=stiffness)
        positive.append(core.agd.step(state=descent, step_size=1e-3, **problem, **how)[1] - trace.loss)

        loadings, noise, dynamics = core.em.init(moments=moments, jitter=jitter)
        learned = core.em.State(loadings=loadings, noise=noise, dynamics=dynamics)
        learned, before = core.em.step(state=learned, moments=moments)
        positive.append(before - core.em.step(learned, moments)[1])
        mean, covariance, evidence = core.em.posterior(state=learned, moments=one, size=12, volatility=None)
        positive.append(
            core.em.Posterior(mean=mean, covariance=covariance, log_likelihood=evidence).covariance[
                0, 0, 0, 0
            ]
        )

        candidates = core.Candidates(
            jitter=jitter[None], rank=jnp.array([2]), penalty=jnp.ones(1), step_size=None
        )
        scores = core.sweep(
            candidates=candidates,
            train=moments,
            validation=moments,
            tol=1e-12,
            matrix=None,
            method="als",
            max_iter=300,
            chunk_size=None,
            **how,
        )
        alike.append((scores.loss[0], trace.loss))

        band, right = jnp.array([[[4.0, 1.0]], [[2.0, 0.0]]]), jnp.array([[5.0], [3.0]])
        factor = core.banded.cholesky(band=band)
        alike += [
            (core.banded.solve(band=band, right=right), jnp.ones((2, 1))),
            (core.banded.log_determinant(factor=factor), jnp.log(7.0)),
            (core.banded.inverse_band(factor=factor)[0, 0], jnp.array([2, -1]) / 7),
        ]
        return alike, positive

    alike, positive = program()
    for found, expected in alike:
        np.testing.assert_allclose(found, expected, atol=1e-3)
    assert min(positive) > 0
    assert core.Scores._fields == ("validation_mse", "loss", "status", "n_iter")
    assert [(status.value, status.label) for status in core.Status] == [
        (0, "out of iterations"),
        (1, "converged"),
        (2, "diverged"),
    ]


# The second release.


def test_completing_and_explaining(data, model):
    table = idlfm.complete(model=model, at=[1, 2.5], n_draws=2, every=None, signals=[2], seed=1, mice=True)
    assert (list(table), len(table)) == ([".imp", ".id", "subject", "time", 2, "2_measured"], 3 * 4 * 2)
    once = idlfm.complete(model, every=1).set_index(["subject", "time"])[2]
    np.testing.assert_allclose(
        once[pd.MultiIndex.from_frame(data.test[["subject", "time"]])],
        idlfm.predict(model, data.test)["mean"],
    )
    assert (idlfm.predict(model, data.test, noise=False).sd < idlfm.predict(model, data.test).sd).all()
    parts = idlfm.explain(model=model)
    assert list(parts) == ["signal", "part", "share", "time_scale"]
    names = ["population", "cycles", "levels", "regression", "factor_1", "factor_2", "own", "noise"]
    assert parts.part.tolist() == 3 * names
    assert idlfm.plot.explain(model=model, ax=plt.subplots()[1]).has_data()


def test_bounds_levels_and_parts_left_out(array):
    values = np.stack([array[:, 0].clip(0), np.sign(array[:, 1]), array[:, 2]], axis=1)
    off = ["population", "cycles", "levels", "slopes", "regression", "own", "scales", "bursts", "calibration"]
    model = idlfm.fit(values, target=2, rank=1, bounds={0: (0, None)}, discrete=[1], without=off)
    assert (model.bounds, {k: v.tolist() for k, v in model.discrete.items()}) == (
        {0: (0, np.inf)},
        {1: [-1, 1]},
    )
    shares = idlfm.explain(model).groupby("part").share.sum()
    assert shares.index[shares > 1e-9].tolist() == ["factor_1", "noise"]
    with pytest.raises(ValueError, match="bounds"):
        idlfm.fit(array, bounds={0: (0, None)}, without="factors")


@pytest.mark.parametrize("fitted", ["splines", "visits"])
def test_the_joint_model(array, model, fitted):
    joint, model = core.joint, model if fitted == "splines" else idlfm.fit(array[..., :12], rank=1)
    p, d = model.params, jax.tree.map(lambda x: x[0], model.data)
    params = joint.Params(
        loadings=p.loadings, own=p.own, dynamics=p.dynamics, spread=p.spread, log_noise=p.log_noise,
        scaling=p.scaling, population=p.population, individual=p.individual, linked=p.linked,
        factor_levels=p.factor_levels, regression=p.regression, regression_sd=p.regression_sd,
    )  # fmt: skip
    signal, basis, terms, predictors = d.points
    first, values = basis
    at = joint.Points(signal=signal, basis=core.LocalBasis(first, values), terms=terms, predictors=predictors)
    centre = joint.Latent(weights=d.centre.weights, coefficients=d.centre.coefficients)
    one = joint.Data(
        points=at, value=d.value, weight=d.weight, slack=d.slack, size=d.size, covariates=d.covariates,
        activity=d.activity, own=d.own, target=d.target, centre=centre, volatility=d.volatility,
    )  # fmt: skip

    @jax.jit
    def program(params, one, at):
        mean, covariance = joint.condition(params=params, data=one)
        posterior = joint.Posterior(mean=mean, covariance=covariance)
        predicted = joint.predict(params=params, data=one, posterior=posterior, at=at)
        drawn = jax.vmap(lambda key: joint.draw(key=key, params=params, data=one))(
            jax.random.split(jax.random.key(0), 400)
        )
        curves = jax.vmap(lambda z: joint.evaluate(params=params, data=one, latent=z, at=at))(drawn)
        first, memory = joint.init(params=params)
        state, loss = joint.step(
            state=joint.State(params=first, memory=memory), data=one, rate=1e-4, prior=joint.log_prior
        )
        before = -joint.log_likelihood(params=params, data=one) - joint.log_prior(params=params)
        pieces = [jax.tree.map(lambda x, rows=rows: x[rows], at) for rows in (slice(5), slice(5, 9))]
        apart = [joint.predict(params, one, posterior, piece) for piece in pieces]
        return joint.Prediction(*predicted), apart, curves, loss, before, joint.step(state, one)[1]

    with float64():
        predicted, apart, curves, loss, before, after = jax.tree.map(np.asarray, program(params, one, at))
    np.testing.assert_allclose(np.hstack(apart), np.array(predicted)[:, :9])
    seen = d.weight > 0
    sd = np.sqrt(predicted.variance[seen])
    assert (abs(curves.mean(0) - predicted.mean)[seen] < 0.25 * sd).all()
    np.testing.assert_allclose(curves.std(0)[seen], sd, rtol=0.2)
    assert ((predicted.mean - d.value) ** 2 / predicted.noise)[seen].mean() < 1.5
    assert after < loss == pytest.approx(before)
