"""Run a command, and turn whatever ends it into a message and an exit code."""

import contextvars
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import import_module
from typing import Any

from idlfm_jax.cli.arguments import parser

_MISTAKE, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `idlfm` and return its exit code.

    Without `argv` it owns the process: it then sets up JAX's compilation cache, and Ctrl-C ends the process.
    """
    try:
        code = _run(sys.argv[1:] if argv is None else argv, owner=argv is None)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, ModuleNotFoundError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _lacks_memory(error):
            raise
        print(f"idlfm: error: {_explain(error)}", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        print("\nidlfm: interrupted", file=sys.stderr, flush=True)
        if argv is None:
            os._exit(_INTERRUPTED)  # an orderly exit would wait for the threads that are still computing
        return _INTERRUPTED
    return code


def _run(argv: Sequence[str], *, owner: bool) -> int:
    if not argv:
        parser().print_help(sys.stderr)
        return _MISTAKE
    try:
        args = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    from idlfm_jax.cli import outputs

    with warnings.catch_warnings():
        outputs.show_warnings()
        if owner and args.cache:
            from idlfm_jax.cli import cache  # and so JAX, which `inspect` does without

            cache.keep_programs()
        outputs.write(args, _interruptibly(_compute, args))
    return 0


def _compute(args: Namespace) -> Any:
    return import_module(f"idlfm_jax.cli.{args.command}").run(args)


def _interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Compute on another thread: inside compiled code, the main one would not notice Ctrl-C.

    The function must write no file, as it may be abandoned at any point.
    """
    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, function, *args)
    pool.shutdown(wait=False)
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def _lacks_memory(error: Exception) -> bool:
    """XLA, and a thread with no room for its stack, say so only in their messages."""
    return isinstance(error, MemoryError) or any(
        x in str(error) for x in ("Out of memory", "start new thread")
    )


def _explain(error: Exception) -> str:
    if _lacks_memory(error):
        return "Out of memory. Try fewer --signals or subjects, or a smaller --rank."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error)
