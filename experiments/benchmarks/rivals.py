"""The package beside what a user would write, or reach for, without it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

import idlfm_jax as idlfm
from idlfm_jax import core
from idlfm_jax.runtime import batching, devices
from idlfm_jax.simulation import Simulation

from .. import baselines, fits, replications
from .measure import Row, Timing, comparison, ratio, side_by_side, timed
from .tables import smartwatch_study

_RANK, _PENALTY = 3, 5.0


def setting(quick: bool) -> tuple[Simulation, dict[str, Any]]:
    """Setting 1.1, and the paper's basis for it."""
    n_subjects, n_times = (6, 200) if quick else (30, 1000)
    basis = {"n_basis": n_times * 3 // 10, "time_range": (0, n_times), "standardize": False}
    return idlfm.simulate("1.1", n_subjects=n_subjects, n_times=n_times), basis


def als(quick: bool) -> Iterator[Row]:
    """From the table to within 0.1% of the optimal loss, beside dense gradient descent at its best step."""
    data, basis = setting(quick)
    fit = functools.partial(_fit, data, basis)
    cold = timed(lambda: fit(tol=1e-12))
    n_steps, rival_steps, descend = _dense_rival(data, basis, quick)
    ours, theirs = side_by_side(lambda: fit(max_iter=n_steps), descend, repeats=2 if quick else 9)
    row = comparison(ours._replace(compile_seconds=cold), theirs)
    yield {"steps": n_steps, "rival_steps": rival_steps, **row}


def banded_solve(quick: bool) -> Iterator[Row]:
    """One solve for all subjects, in float64, batched as a fit would and as one plain call."""
    for size in [(4, 20, 2)] if quick else [(30, 300, 3), (33, 4000, 5), (30, 300, 8)]:
        yield _banded_row(*size)


def auto(quick: bool) -> Iterator[Row]:
    """The default fit beside DynamicFactorMQ on every subject, set up as in the studies."""
    data, _ = setting(quick)
    found = {}

    def ours() -> None:
        found["mse"] = idlfm.predict(idlfm.fit(data.train, target=data.target), data.test)["mean"]

    def theirs() -> None:
        limit = 3 if quick else 100
        found["rival_mse"] = baselines.dynamic_factor(data.train, data.target, data.test, max_iter=limit)

    row = comparison(side_by_side(ours, repeats=1 if quick else 3)[0], Timing(timed(theirs), 0))
    yield row | {name: ((mean - data.test.value) ** 2).mean() for name, mean in found.items()}


def trees(quick: bool) -> Iterator[Row]:
    """The default fit and its predictions, over the time of boosted trees, on a week of a dozen watches."""
    table, found = smartwatch_study(*((3, 300) if quick else (12, 7 * 24 * 60))), {}
    test = table[table.signal == "stress"].sample(frac=0.3, random_state=0)
    train = table.drop(test.index)

    def ours() -> None:
        found["mse"] = idlfm.predict(idlfm.fit(train, target="stress", progress=False), test)["mean"]

    def theirs() -> None:
        found["rival_mse"] = baselines.boosted_trees(train, "stress", test)

    row = ratio(*side_by_side(ours, theirs, repeats=1 if quick else 3))
    yield row | {name: ((mean - test.value) ** 2).mean() for name, mean in found.items()}


def sweep(quick: bool) -> Iterator[Row]:
    """Ranks 1 to 6 by 8 penalties, beside a warm loop that fits and scores each, and beside dense descent."""
    data, basis = setting(quick)
    held = data.train[data.train.signal == data.target].iloc[::5]
    train, found = data.train.drop(held.index), {}
    grid: dict[str, Any] = {"rank": [1, 2, 3, 4, 5, 6], "penalty": np.geomspace(1, 50, 2 if quick else 8)}

    def ours() -> None:
        found["rows"] = idlfm.sweep(train, validation=held, **grid, **basis).validation_mse

    def loop() -> None:
        found["fits"] = [
            fits.mse(idlfm.fit(train, method="als", rank=rank, penalty=penalty, **basis), held)
            for rank, penalty in itertools.product(*grid.values())
        ]

    swept, looped, dense = side_by_side(
        ours, loop, _dense_rival(data, basis, quick)[2], repeats=1 if quick else 3
    )
    gap = abs(found["rows"] / found["fits"] - 1).max()
    yield {**comparison(swept, looped), "dense_fits": swept.seconds / dense.seconds, "largest_gap": gap}


def global_basis(quick: bool) -> Iterator[Row]:
    """A whole fit with 41 Fourier functions, over the time of one with 41 splines."""
    data, basis = setting(quick)
    both = (
        functools.partial(_fit, data, basis | {"n_basis": 41, "basis": x}) for x in ("fourier", "splines")
    )
    yield ratio(*side_by_side(*both, repeats=2 if quick else 9))


def auto_sweep(quick: bool) -> Iterator[Row]:
    """`auto` at three ranks and two seeds, singly and vmapped in pairs, beside a loop of fits."""
    data, found = setting(quick)[0], dict[int, Any]()
    held = data.train[data.train.signal == data.target].iloc[::5]
    train = data.train.drop(held.index)
    grid: dict[str, Any] = {"rank": [2] if quick else [2, 3, 4], "seed": [0, 1]}

    def ours(chunk_size: int) -> None:
        found[chunk_size] = idlfm.sweep(
            train, target=data.target, method="auto", validation=held, chunk_size=chunk_size, **grid
        ).validation_mse

    def loop() -> None:
        found[0] = [
            fits.mse(idlfm.fit(train, target=data.target, rank=rank, seed=seed), held)
            for rank, seed in itertools.product(*grid.values())
        ]

    *swept, looped = side_by_side(lambda: ours(1), lambda: ours(2), loop, repeats=1 if quick else 3)
    for size, timing in enumerate(swept, 1):
        gap = abs(found[size] / found[0] - 1).max()
        yield {"chunk_size": size, **comparison(timing, looped), "largest_gap": gap}


def replicate(quick: bool) -> Iterator[Row]:
    """50 replications of tuned `als` as one vmapped program, beside a loop in which `fit` tunes itself."""
    sizes: dict[str, Any] = {"n_subjects": 6, "n_times": 200} if quick else {}
    n_reps, basis, found = 2 if quick else 50, setting(quick)[1], {}

    def ours() -> None:
        found["mse"] = replications.tuned_als("1.1", n_reps, n_basis=basis["n_basis"], **sizes).test_mse

    def loop() -> None:
        draws = (idlfm.simulate("1.1", seed=seed, **sizes) for seed in range(n_reps))
        found["rival_mse"] = [
            fits.mse(idlfm.fit(draw.train, target=draw.target, method="als", **basis), draw.test)
            for draw in draws
        ]

    row = comparison(*side_by_side(ours, loop, repeats=1))
    yield row | {name: np.mean(errors) for name, errors in found.items()}


def _fit(data: Simulation, basis: dict[str, Any], **options: Any) -> idlfm.Model:
    return idlfm.fit(data.train, method="als", rank=_RANK, penalty=_PENALTY, **basis, **options)


def _dense_rival(data: Simulation, basis: dict[str, Any], quick: bool) -> tuple[int, int, Callable[[], Any]]:
    """The steps that `als` and dense descent take to within 0.1% of the optimal loss, and that descent."""
    history = _fit(data, basis, tol=1e-12).history
    goal = 1.001 * history[-1]
    arrays = _dense_problem(data.train, basis["n_basis"], basis["time_range"][1])
    budget, best = 1500, 0.0
    for step_size in np.geomspace(3e-2 if quick else 4e-3, 1e-4, 22).tolist():
        steps, loss = _dense_descent(*arrays, step_size, goal, budget)
        if loss <= goal:
            budget, best = int(steps), step_size
        elif best:
            break
    if not best:
        raise ValueError("Dense gradient descent reached the optimum at none of the step sizes tried.")
    return int(np.argmax(history <= goal)) + 1, budget, lambda: _dense_descent(*arrays, best, goal, budget)


def _banded_row(n_subjects: int, n_basis: int, rank: int) -> Row:
    rng, width = np.random.default_rng(0), 4 * rank
    rows = rng.uniform(size=(n_subjects, n_basis, rank, width))
    rows[..., :rank] += rows[..., :rank].mT + 2 * width * np.eye(rank)
    rows *= (np.arange(n_basis)[:, None] * rank + np.arange(width) < n_basis * rank)[:, None]
    right = rng.normal(size=rows.shape[:3])
    lower = np.stack([np.pad(rows[:, :, r, r:], ((0, 0), (0, 0), (0, r))) for r in range(rank)], axis=2)
    lower = lower.reshape(n_subjects, -1, width).mT

    solve = devices.compiled(jax.vmap(core.banded.solve))
    whole = devices.shard((rows, right))
    batches = batching.plan(np.full(n_subjects, n_basis), 5, rank, 3)
    pieces = [devices.shard((rows[b.segments], right[b.segments])) for b in batches]

    def batched() -> list[np.ndarray]:
        return list(devices.each(lambda piece: devices.fetch(solve(*piece)), pieces))

    def scipy() -> list[np.ndarray]:
        return [
            solveh_banded(a, b.ravel(), lower=True, check_finite=False)
            for a, b in zip(lower, right, strict=True)
        ]

    ours, theirs, plain = side_by_side(batched, scipy, lambda: solve(*whole), repeats=7)
    np.testing.assert_allclose(np.concatenate(batched()).reshape(n_subjects, -1), scipy(), atol=1e-12)
    size = f"I {n_subjects}, M {n_basis}, R {rank}"
    return {"size": size, **comparison(ours, theirs), "one_call_speed_up": theirs.seconds / plain.seconds}


def _dense_problem(train: pd.DataFrame, n_basis: int, n_times: int) -> list[jax.Array]:
    """Values, mask and basis as dense float32 arrays, and a small random start."""
    values = np.zeros((train.subject.max() + 1, train.signal.max() + 1, n_times))
    values[train.subject, train.signal, train.time.astype(int) - 1] = train.value
    basis = BSpline.design_matrix(
        np.arange(1.0, n_times + 1), np.r_[[0] * 3, np.linspace(0, n_times, n_basis - 2), [n_times] * 3], 3
    )
    rng = np.random.default_rng(0)
    start = rng.normal(size=(values.shape[1], _RANK)), 0.1 * rng.normal(size=(len(values), _RANK, n_basis))
    return [jnp.asarray(x, jnp.float32) for x in (values, values != 0, basis.toarray().T, *start)]


@jax.jit
def _dense_descent(
    values: jax.Array,
    seen: jax.Array,
    basis: jax.Array,
    loadings: jax.Array,
    weights: jax.Array,
    step_size: float,
    goal: float,
    budget: int,
) -> tuple[Any, Any]:
    """Full-batch gradient descent until the loss reaches `goal`. Returns the steps taken and the loss."""

    def loss(loadings: jax.Array, weights: jax.Array) -> jax.Array:
        residuals = seen * (values - jnp.einsum("jr,irt->ijt", loadings, weights @ basis))
        return (residuals**2).sum() + _PENALTY * ((loadings**2).sum() + (weights**2).sum())

    def step(carry: tuple) -> tuple:
        count, _, loadings, weights = carry
        value, (by_loadings, by_weights) = jax.value_and_grad(loss, (0, 1))(loadings, weights)
        return count + 1, value, loadings - step_size * by_loadings, weights - step_size * by_weights

    start = (0, loss(loadings, weights), loadings, weights)
    return jax.lax.while_loop(lambda c: (c[0] < budget) & (c[1] > goal) & (c[1] < 1e12), step, start)[:2]
