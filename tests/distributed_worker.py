"""Fit this process's share of the subjects, and write its predictions. Run by test_distributed.py."""

import sys
import tempfile

import compiling
import jax
import numpy as np
import pandas as pd

import idlfm_jax as idlfm


def predictions(method, share=0, n_shares=1):
    data = idlfm.simulate("1.1", seed=4, n_subjects=7, n_times=40)
    table = data.train[(data.train.time <= 40 - 2 * data.train.subject)]
    table = table.assign(value=np.where(table.signal == 4, np.exp(table.value / 3), table.value))
    table = table[(table.subject % 2 == 0) | (table.signal != 0)]  # one process never sees signal 0
    train, test = (rows[rows.subject % n_shares == share] for rows in (table, data.test))
    if method == "als":
        return idlfm.predict(idlfm.fit(train, target=4, method="als", rank=2, n_basis=12), test)[["mean"]]
    with (
        tempfile.TemporaryDirectory() as folder
    ):  # what was learned from the other process must survive a file
        idlfm.save(idlfm.fit(train, target=4), f"{folder}/model.npz")
        model = idlfm.load(f"{folder}/model.npz")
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
    predictions(method, share, n_shares).to_csv(output)
