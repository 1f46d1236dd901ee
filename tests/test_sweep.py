"""Sweeps of `als` and `agd`, and replications of a tuned fit."""

import numpy as np
import pytest

import idlfm_jax as idlfm
from experiments import replications
from idlfm_jax.paper import sweeping

BASIS = {"n_basis": 60, "time_range": (0, 200)}


def error(model, test):
    return ((idlfm.predict(model, test)["mean"] - test.value) ** 2).mean()


@pytest.mark.parametrize(
    ("method", "extra"), [("als", {}), ("agd", {"step_size": [1e-3, 1.0], "max_iter": 200})]
)
def test_each_candidate_matches_its_single_fit(small, method, extra, compilations):
    grid = {"rank": [1, 3], "penalty": [1.0, 4.0], "seed": [0, 5]}
    rows = idlfm.sweep(
        small.train, method=method, validation=small.test, chunk_size=3, **grid, **extra, **BASIS
    )
    assert len(compilations) <= 2  # the sweep, and perhaps the probe of the compiler's options
    diverged = rows.status == "diverged"
    assert diverged.equals(rows.get("step_size", 0 * rows.seed) == 1)
    for row in rows[~diverged].iloc[::3].to_dict("records"):
        single = idlfm.fit(
            small.train, method=method, **extra | {k: row[k] for k in {*grid, *extra} & {*row}}, **BASIS
        )
        assert (row["n_iter"], row["status"]) == (len(single.history), single.status)
        assert row["validation_mse"] == pytest.approx(error(single, small.test), rel=1e-7)


def test_held_out_values_do_not_reach_the_fit(small):
    held = ((small.train.signal == 4) & (small.train.time % 3 == 0)).to_numpy()
    spoiled = small.train.assign(value=small.train.value + 1000 * held)
    clean, dirty = (
        idlfm.sweep(t, rank=3, penalty=2.0, validation=held, **BASIS) for t in (small.train, spoiled)
    )
    assert clean.loss[0] == dirty.loss[0]
    assert dirty.validation_mse[0] > 1e5


def test_validation_schemes_and_the_papers_search(small):
    options = {"target": 4, "rank": [1, 2, 3], "penalty": [0.1, 2.0, 500.0], **BASIS}
    tables = [idlfm.sweep(small.train, validation=scheme, **options) for scheme in ("random", "blocks", 3)]
    assert len({table.validation_mse.min() for table in tables}) == 3
    assert all(table.penalty[table.validation_mse.idxmin()] < 500 for table in tables)
    staged = idlfm.sweep(small.train, staged=True, **options)
    first, second = staged[staged.stage == 1], staged[staged.stage == 2]
    assert (first["rank"] == 2).all()
    assert (second.penalty == first.penalty[first.validation_mse.idxmin()]).all()
    assert second["rank"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "auto", "penalty": 1.0}, "penalty applies"),
        ({"method": "auto", "staged": True}, "staged applies"),
        ({"rank": []}, "rank"),
        ({"penalty": [1, -1]}, "penalty"),
        ({"validation": "some"}, "validation"),
    ],
)
def test_sweep_names_a_bad_argument(small, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.sweep(small.train, **options)


def test_ragged_subjects_and_a_program_for_each_rank_match_single_fits(small, monkeypatch):
    train, test = (table[table.time <= 200 / (1 + table.subject)] for table in (small.train, small.test))
    options = {"method": "als", "penalty": 2.0, "n_basis": 60, "penalty_kind": "derivative"}
    monkeypatch.setattr(sweeping, "_CHEAP_PADDING", 1)
    rows = idlfm.sweep(train, validation=test, rank=[6, 1, 5], **options)
    assert rows["rank"].tolist() == [6, 1, 5]
    assert rows.loss[0] == rows.loss[2]
    for row in rows[:2].itertuples():
        single = idlfm.fit(train, rank=row.rank, **options)
        assert row.n_iter == len(single.history)
        assert (row.loss, row.validation_mse) == pytest.approx((single.loss, error(single, test)), rel=1e-6)


@pytest.mark.slow
def test_replications_choose_and_score_as_a_staged_sweep_and_a_refit_do():
    sizes, penalties = {"n_subjects": 6, "n_times": 200}, [0.5, 2.0, 8.0]
    rows = replications.tuned_als(
        "1.1", 3, ranks=[2, 3], penalties=penalties, n_basis=60, chunk_size=2, **sizes
    )
    assert rows.replication.tolist() == [0, 1, 2]
    for row in rows.itertuples():
        data = idlfm.simulate("1.1", seed=row.replication, **sizes)
        paper = {"method": "als", "standardize": False, "seed": row.replication, **BASIS}
        held = replications.held_out(data, row.replication)
        grid = idlfm.sweep(
            data.train, rank=[2, 3], penalty=penalties, validation=held, staged=True, tol=2e-4, **paper
        )
        best = grid[grid.stage == 2].nsmallest(1, "validation_mse").iloc[0]
        refit = idlfm.fit(data.train, rank=best["rank"], penalty=best.penalty, **paper)
        assert (row.rank, row.penalty) == (best["rank"], best.penalty)
        np.testing.assert_allclose(
            [row.validation_mse, row.test_mse], [best.validation_mse, error(refit, data.test)], rtol=1e-6
        )
