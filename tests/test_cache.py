"""The command line's cache of compiled programs. JAX sets its cache up once, so each run is a process."""

import os
import subprocess
import sys
from contextlib import nullcontext

import pytest

from idlfm_jax.cli import cache, main

PROGRAM = """
import jax
from idlfm_jax.cli import cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
with cache.keeping_programs():
    assert float(jax.jit(lambda x: 2 * x + 1)(3.0)) == 7
print(events.count("/jax/compilation_cache/cache_hits"))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")


def hits(home, **variables):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = plain | {"XDG_CACHE_HOME": str(home)} | variables
    ended = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "cache" not in ended.stderr
    return int(ended.stdout)


def test_a_second_run_reuses_programs_and_a_damaged_cache_is_emptied(tmp_path):
    assert [hits(tmp_path), hits(tmp_path)] == [0, 1]
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert hits(tmp_path) == 0
    assert not entry.exists()


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    assert hits(tmp_path / "file") == 0


def test_the_users_own_cache_is_left_alone(tmp_path):
    hits(tmp_path / "home", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))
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
