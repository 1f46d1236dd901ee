"""Running JAX from the high-level calls: in float64, compiled quickly, on every core or device."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from idlfm_jax.core.types import float64
from idlfm_jax.runtime import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MAX_THREADS = 4  # each holds a batch, so this bounds working memory
_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_blas_lock, _blas_limits = threading.Lock(), list[Any]()


def _compiler_options(light: bool, one_core: bool) -> dict[str, Any]:
    """Options that save a CPU time and memory, as far as this version of XLA has them."""
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0 if light else 1,
        # Sums left to XLA's own loops fuse with what they add up, which spares an array each.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # Or a recursion copies what it carries at every knot, which takes a sixth of its time.
        "xla_cpu_copy_insertion_use_region_analysis": True,
    }
    if one_core:
        # The second pass would cut every sum of over 32 numbers in parts, which halves the filter's speed.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner,tree_reduction_rewriter"
    return {name: value for name, value in options.items() if _accepted(name, value)}


@functools.cache
def _accepted(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def compiled(
    function: Callable[..., Any], *static: str, light: bool = False, one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit` in float64, whatever the caller's configuration.

    `light` skips machine-code optimization, for functions of a few numbers. `one_core` keeps XLA from
    splitting loops over cores, for functions with which `each` already fills them.
    """

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=_compiler_options(light, one_core))

    known, compiling = set(), dict[tuple, threading.Lock]()

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # JAX would compile a new shape in every thread that meets it, so the others wait for the first.
        shapes = tuple(getattr(x, "shape", ()) for x in jax.tree.leaves((args, kwargs)))
        with float64(), nullcontext() if shapes in known else compiling.setdefault(shapes, threading.Lock()):
            result = jitted()(*args, **kwargs)
            known.add(shapes)
            return result

    return call


def as_one_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of loops over small arrays, which a CPU then runs as one kernel, at twice the speed or more.

    XLA does that unasked only for loops over a few bytes. The function must hold no `dot` or LAPACK call.
    Its first result carries the request, so that must be used, unless the call is inside a `while_loop`.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        (first, *rest), structure = jax.tree.flatten(jax.jit(function)(*args))
        if jax.default_backend() == "cpu":
            first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return call


def in_turn(function: Callable) -> Callable:
    """Map such a function over a leading axis. A CPU is faster taking one item at a time, in one kernel."""
    is_cpu = jax.default_backend() == "cpu"
    return as_one_kernel(functools.partial(jax.lax.map, function)) if is_cpu else jax.vmap(function)


def words_of(*seeds: int) -> np.ndarray:
    """Two random words that these numbers fix. Unlike a key, they take no compiling to make."""
    return np.random.SeedSequence(list(map(int, seeds))).generate_state(2)


def key_of(words: jax.Array | np.ndarray) -> jax.Array:
    """The JAX key of `words_of`."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def make_room() -> None:
    """Drop JAX's compiled programs if they have nearly used up the process's memory maps.

    Linux commonly allows 65,530, and a shape of `auto` can keep a thousand. At the limit, XLA crashes.
    """
    with suppress(OSError):  # other systems have neither the files nor the limit
        if _MAPS.read_bytes().count(b"\n") > 0.75 * int(_MAX_MAPS.read_bytes()):
            jax.clear_caches()


@functools.partial(compiled, light=True)
def has_slope(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """Whether a function, given as a `Partial`, and its gradient in its last argument are finite there."""
    found = jax.value_and_grad(lambda last: 1.0 * function(*arguments[:-1], last))(arguments[-1])
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]).all()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread inside the block.

    Its idle threads spin after every call. Beside XLA's and ours, that halves the speed of the joint model.
    The limit is the whole process's, so of overlapping blocks the last to end restores what the first found.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found

    return ThreadpoolController()


def fetch(tree: Result) -> Result:
    """Bring a result to the host, as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)


def shard(tree: Item) -> Item:
    """Put arrays on this process's devices, split along their first axis, the subjects, if it divides."""
    devices = jax.local_devices()
    if len(jax.tree.leaves(tree)[0]) % len(devices):
        devices = devices[:1]
    split = NamedSharding(Mesh(np.array(devices), ("subject",)), PartitionSpec("subject"))
    return put(tree, split if len(devices) > 1 else None)


def put(tree: Item, device: Any = None) -> Item:
    """Put arrays on a device, or on the default one, in the precision that they have."""
    with float64():
        return jax.device_put(tree, device)


def on_device(k: int) -> AbstractContextManager[Any]:
    """A block in which batch k runs on a device of its own, taking this process's in turn."""
    devices = jax.local_devices()
    return jax.default_device(devices[k % len(devices)]) if len(devices) > 1 else nullcontext()


def n_threads() -> int:
    """How many batches to run at once. A recursion keeps only one core busy."""
    if jax.local_device_count() > 1 or jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


def each(function: Callable[[Item], Result], items: Sequence[Item], threads: bool = True) -> Iterator[Result]:
    """`map` on a few threads, in order. Little is queued, so that Ctrl-C takes effect promptly."""
    workers = min(n_threads(), len(items))
    if workers < 2 or not threads:
        for item in items:
            yield function(item)
            progress.tick()
        return
    pool = ThreadPoolExecutor(workers)
    running: deque[Future[Result]] = deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers:
                yield running.popleft().result()
                progress.tick()
        while running:
            yield running.popleft().result()
            progress.tick()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def add_up(trees: Iterable[Result]) -> Result:
    """The sum of equally shaped pytrees of NumPy arrays."""
    return functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), trees)
