"""The supplement's rank study: which rank validation chooses, and the test error at each."""

from collections.abc import Sequence
from functools import partial

import idlfm_jax as idlfm
from idlfm_jax.simulation import Simulation

from .. import fits, search
from ..study import Job, Method, Row, Study

_REPLICATIONS = 100  # as in the paper's counts


def each_rank(data: Simulation, ranks: Sequence[int], seed: int, *, method: str) -> list[Row]:
    """The paper's search. Then each rank is refitted to all training readings, and tested."""
    setup = {"method": method, **fits.basis(data.factors.shape[-1]), **search.STOPPING}
    found = search.search(data.train, data.target, seed, ranks=ranks, **setup)
    rows: list[Row] = []
    for place, validation_mse in enumerate(found.validation_mse):
        chosen = search.best(found[place:])
        model = idlfm.fit(data.train, target=data.target, seed=seed, progress=False, **chosen, **setup)
        errors = {"validation_mse": round(validation_mse, 6), "test_mse": fits.mse(model, data.test)}
        rows.append({**fits.choices(model), "chosen": int(place == 0), **errors})
    return sorted(rows, key=lambda row: row["rank"])


def run(job: Job) -> list[Row]:
    """A row for each rank."""
    sizes = {name: job.options[name] for name in ("n_subjects", "n_times", "noise")}
    data = idlfm.simulate(job.setting, seed=job.seed, **sizes)
    return job.function(data, range(1, job.options["max_rank"] + 1), job.seed)


STUDY = Study(
    summary="How often validation chooses each rank, and the error at each",
    settings=["1.1", "1.2", "1.3"],
    methods={name: Method(partial(each_rank, method=name), _REPLICATIONS) for name in ("als", "agd")},
    run=run,
    options={"n_subjects": 30, "n_times": 1000, "max_rank": 6, "noise": None},
    quick={"n_subjects": 4, "n_times": 100, "max_rank": 3},
    by=["rank"],
)
