"""The command line's cache of compiled programs. JAX sets its cache up once, so each run is a process."""

import os
import subprocess
import sys
from contextlib import nullcontext

import jax
import numpy as np
import pytest

from idlfm_jax.cli import cache, main
from idlfm_jax.core import LocalBasis
from idlfm_jax.fitting import tracing

PROGRAM = """
import jax
import numpy as np
from idlfm_jax.cli import cache
from idlfm_jax.fitting.tracing import stored

@stored
def root(matrix):
    print("traced")
    return jax.lax.linalg.cholesky(matrix)

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
with cache.keeping_programs():
    assert np.asarray(jax.jit(root)(49 * np.eye(2)))[1, 1] == 7
print(events.count("/jax/compilation_cache/cache_hits"))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")


def run(home, **variables):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = plain | {"XDG_CACHE_HOME": str(home)} | variables
    ended = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "cache" not in ended.stderr
    return ended.stdout.split()


def test_a_second_run_reuses_programs_and_a_damaged_cache_is_emptied(tmp_path):
    assert [run(tmp_path), run(tmp_path)] == [["traced", "0"], ["1"]]
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert run(tmp_path) == ["0"]
    assert not entry.exists()


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == ["traced", "0"]


def test_the_users_own_cache_is_left_alone(tmp_path):
    run(tmp_path / "home", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))
    assert not (tmp_path / "home").exists()


def test_only_a_command_that_owns_its_process_keeps_programs(monkeypatch, tmp_path):
    entered, line = [], ["interpolate", str(tmp_path / "absent.csv")]
    monkeypatch.setattr(cache, "keeping_programs", lambda: nullcontext(entered.append(True)))
    main(line)
    monkeypatch.setattr(sys, "argv", ["idlfm", *line, "--no-cache"])
    main()
    assert not entered
    monkeypatch.setattr(sys, "argv", ["idlfm", *line])
    main()
    assert entered


def test_a_program_is_traced_again_only_for_new_shapes_new_source_or_damage(tmp_path, monkeypatch):
    traces = []

    def doubled(basis, *, by):
        traces.append(by.shape)
        return basis._replace(values=by * basis.values), None

    def n_traces(size, dtype="float32"):
        basis = LocalBasis(np.arange(size), np.ones(size, dtype))
        with tracing.keeping(tmp_path):
            found, nothing = jax.jit(tracing.stored(doubled))(basis, by=np.array(2, dtype))
        assert (found.first.tolist(), found.values.tolist(), nothing) == ([*range(size)], [2] * size, None)
        return len(traces)

    assert [n_traces(2), n_traces(2), n_traces(3), n_traces(3, "int32"), n_traces(2)] == [1, 1, 2, 3, 3]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert [n_traces(2), n_traces(2)] == [4, 4]
    monkeypatch.setattr(tracing, "_software", lambda: b"another release")
    monkeypatch.setattr(tracing, "_MAX_PROGRAMS", 2)
    assert [n_traces(2), n_traces(2)] == [5, 5]
    assert len(list(tmp_path.iterdir())) == 2
