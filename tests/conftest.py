import gc
import os
import subprocess
import sys
import tempfile

import compiling
import jax
import numpy as np
import pandas as pd
import pytest

import idlfm_jax as idlfm
from idlfm_jax.core.types import float64

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    """Compilation is most of the suite's time, so its workers and subprocesses share a cache and flags."""
    gc.set_threshold(100_000)  # tracing makes millions of objects, and few of them are garbage
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        # A core each, or the workers' thread pools spin against each other.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[int(worker[2:]) % len(cores)]])
    compiling.skip_optimization()
    if "XLA_FLAGS" not in os.environ:
        flags = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"}
        # XLA aborts on a flag that it has retired, so they are tried in a process of their own.
        command = [sys.executable, "-c", "import jax; jax.devices()"]
        probe = subprocess.run(command, env=os.environ | flags, capture_output=True)
        os.environ.update(flags if probe.returncode == 0 else {"XLA_FLAGS": ""})
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        jax.config.update("jax_compilation_cache_dir", folder.name)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def strict():
    """Float64, and no silent broadcasting of ranks."""
    with float64(), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def lowered():
    seen = []

    def listen(event, _duration, **_):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compilations(lowered):
    """A list that grows by one whenever JAX lowers a new program."""
    lowered.clear()
    return lowered


@pytest.fixture(scope="session")
def small():
    return idlfm.simulate("1.1", seed=0, n_subjects=6, n_times=200)


@pytest.fixture(scope="session")
def wearable():
    """Four subjects' heart rate every five minutes, and a skewed stress that follows it with a lag."""
    rng, tables = np.random.default_rng(0), []
    times = pd.date_range("2024-03-30", periods=240, freq="5min", tz="Europe/London")
    for subject in ("ann", "007", "NA", "=x"):
        drive = np.convolve(rng.normal(size=249), np.hanning(8), "valid") / 1.6
        columns = {
            "heart": 70 + 8 * drive[2:] + rng.normal(size=240),
            "stress": np.exp(3 + 0.7 * drive[:-2] + 0.1 * rng.normal(size=240)),
        }
        tables += [
            pd.DataFrame({"subject": subject, "signal": name, "time": times, "value": values})
            for name, values in columns.items()
        ]
    table = pd.concat(tables, ignore_index=True)
    held = (table.signal == "stress") & (rng.random(len(table)) < 0.6)
    return table[~held], table[held]


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def folder(tmp_path):
    def write(files):
        for name, text in files.items():
            path = tmp_path / "study" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        return tmp_path / "study"

    return write
