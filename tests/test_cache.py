"""The command line's cache of compiled programs. JAX sets its cache up once, so each run is a process."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from idlfm_jax.cli import cache, main

PROGRAM = """
import jax
import numpy as np
from idlfm_jax.cli import cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
cache.keep_programs()
assert np.asarray(jax.jit(jax.lax.linalg.cholesky)(49 * np.eye(2)))[1, 1] == 7
print(events.count("/jax/compilation_cache/cache_hits"))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")


def run(home, **variables):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = plain | {"XDG_CACHE_HOME": str(home)} | variables
    ended = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


@pytest.mark.slow
def test_a_second_run_reuses_programs_and_a_damaged_entry_costs_no_other(tmp_path):
    assert [run(tmp_path), run(tmp_path)] == [["0"], ["1"]]
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    (other := entry.with_name("other")).touch()
    assert run(tmp_path) == ["0"]
    assert other.exists()


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == ["0"]


def test_the_users_own_cache_is_left_alone(tmp_path):
    run(tmp_path / "home", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))
    assert not (tmp_path / "home").exists()


def test_only_a_command_that_owns_its_process_keeps_programs(monkeypatch, tmp_path):
    entered, line = [], ["interpolate", str(tmp_path / "absent.csv")]
    monkeypatch.setattr(cache, "keep_programs", lambda: entered.append(True))
    main(line)
    monkeypatch.setattr(sys, "argv", ["idlfm", *line, "--no-cache"])
    main()
    assert not entered
    monkeypatch.setattr(sys, "argv", ["idlfm", *line])
    main()
    assert entered


@pytest.mark.parametrize(("mode", "stranger"), [(0o770, False), (0o707, False), (0o700, True)])
def test_a_folder_that_others_control_is_refused(tmp_path, monkeypatch, mode, stranger):
    folder, user, changes = tmp_path / "idlfm-jax" / "compiled", os.geteuid(), []
    folder.mkdir(parents=True)
    folder.chmod(mode)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: user + stranger)
    settings = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    config = SimpleNamespace(values=settings, update=lambda *change: changes.append(change))
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    with pytest.warns(UserWarning, match="another user"):
        cache.keep_programs()
    assert not changes
