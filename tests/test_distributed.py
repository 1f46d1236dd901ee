"""Two devices, and two processes on loopback, give the single-device answer and keep subjects apart."""

import socket
import subprocess
import sys

import distributed_worker
import pandas as pd
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("method", ["als", "auto"])
@pytest.mark.parametrize(("n_devices", "n_processes"), [(2, 1), (1, 2)])
def test_split_subjects_give_the_same_predictions(tmp_path, method, n_devices, n_processes):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    outputs = [tmp_path / f"{k}.csv" for k in range(n_processes)]
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                distributed_worker.__file__,
                *map(str, (output, method, n_devices, k, n_processes, port)),
            ]
        )
        for k, output in enumerate(outputs)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * n_processes
    finally:
        for worker in workers:
            worker.kill()
    found = pd.concat(pd.read_csv(output, index_col=0) for output in outputs).sort_index()
    pd.testing.assert_frame_equal(found, distributed_worker.predictions(method), rtol=0, atol=1e-6)
