"""The supplement's rank study: which rank validation chooses, and the test error at each."""

from collections.abc import Sequence

import numpy as np

import idlfm_jax as idlfm
from experiments import fits
from experiments.study import Job, Method, Row, Study
from idlfm_jax.simulation import Simulation


def search(
    data: Simulation,
    ranks: Sequence[int],
    seed: int,
    *,
    penalties: Sequence[float] = (3.0, 6.0, 12.0, 24.0),
    holdout: float = 0.2,
    tol: float = 1e-3,
) -> list[Row]:
    """The paper's search: the penalty at the middle rank, then the rank. Each rank is refitted for the test.

    Single fits, because a sweep would run every candidate at the cost of the largest rank.
    """
    n_subjects, _, n_times = data.factors.shape
    # The grid is for the paper's size. The singular values that it shrinks grow as the root of I T.
    penalties = [penalty * (n_subjects * n_times / 30_000) ** 0.5 for penalty in penalties]
    held = (data.train.signal == data.target) & (
        np.random.default_rng(seed).random(len(data.train)) < holdout
    )
    kept, validation = data.train[~held], data.train[held]

    def error(rank: int, penalty: float, *, test: bool = False) -> float:
        train, scored = (data.train, data.test) if test else (kept, validation)
        model = fits.fit(train, data.target, n_times, seed, method="als", rank=rank, penalty=penalty, tol=tol)
        return fits.mse(model, scored)

    middle = ranks[(len(ranks) - 1) // 2]
    first_stage = {penalty: error(middle, penalty) for penalty in penalties}
    penalty = min(first_stage, key=first_stage.__getitem__)
    errors = {rank: first_stage[penalty] if rank == middle else error(rank, penalty) for rank in ranks}
    chosen = min(errors, key=errors.__getitem__)
    return [
        {
            "rank": rank,
            "penalty": penalty,
            "validation_mse": errors[rank],
            "chosen": int(rank == chosen),
            "test_mse": error(rank, penalty, test=True),
        }
        for rank in ranks
    ]


def run(job: Job) -> list[Row]:
    """A row for each rank."""
    sizes = {name: job.options[name] for name in ("n_subjects", "n_times")}
    data = idlfm.simulate(job.setting, seed=job.seed, **sizes)
    return job.function(data, range(1, job.options["max_rank"] + 1), job.seed)


STUDY = Study(
    summary="How often validation chooses each rank, and the error at each",
    settings=["1.1", "1.2", "1.3"],
    methods={"als": Method(search, reps=100, revision=2)},
    run=run,
    options={"n_subjects": 30, "n_times": 1000, "max_rank": 6},
    quick={"n_subjects": 4, "n_times": 100, "max_rank": 3},
    by=["rank"],
)
