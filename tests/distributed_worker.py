"""Fit this process's share of the subjects, and write its predictions. Run by test_distributed.py."""

import sys
import tempfile

import compiling
import jax
import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.runtime import processes


def predictions(method, share=0, n_shares=1):
    data = idlfm.simulate("1.1", seed=4, n_subjects=7, n_times=40)
    table = data.train[(data.train.time <= 40 - 2 * data.train.subject)]
    table = table.assign(value=np.where(table.signal == 4, np.exp(table.value / 3), table.value))
    table = table[(table.subject % 2 == 0) | (table.signal != 0)]  # one process never sees signal 0
    train, test = (rows[rows.subject % n_shares == share] for rows in (table, data.test))
    train, test = (rows.assign(subject="patient-" + rows.subject.astype(str)) for rows in (train, test))
    ages = pd.DataFrame({"age": 20 + 7.3 * np.arange(7)}, [f"patient-{k}" for k in range(7)])
    if method == "als":
        return idlfm.predict(idlfm.fit(train, target=4, method="als", rank=2, n_basis=12), test)[["mean"]]
    with (
        tempfile.TemporaryDirectory() as folder
    ):  # what was learned from the other process must survive a file
        idlfm.save(idlfm.fit(train, target=4, covariates=ages), f"{folder}/model.npz")
        model, arrays = idlfm.load(f"{folder}/model.npz"), list(np.load(f"{folder}/model.npz").values())
    theirs, numbers = (
        table.value[table.subject % n_shares != share],
        [x.ravel() for x in arrays if x.dtype.kind == "f"],
    )
    assert not np.isin(theirs, np.concatenate(numbers)).any()
    assert sum(x.tobytes().count(b"patient-") for x in arrays) == train.subject.nunique()
    auto, curve = (idlfm.predict(model, test, noise=noise) for noise in (True, False))
    return pd.DataFrame({"mean": auto["mean"], "upper": auto.upper, "curve": curve.upper})


if __name__ == "__main__":
    output, method, n_devices, share, n_shares, port = *sys.argv[1:3], *map(int, sys.argv[3:])
    compiling.skip_optimization()
    jax.config.update("jax_num_cpu_devices", n_devices)
    if n_shares > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, n_shares, share, coordinator_bind_address=address)
    assert (jax.local_device_count(), jax.process_count()) == (n_devices, n_shares)
    sent, gather = [], processes._gather
    processes._gather = lambda array: sent.append(array.tobytes()) or gather(array)
    predictions(method, share, n_shares).to_csv(output)
    assert bool(sent) == (n_shares > 1) and b"patient-" not in b"".join(sent)
