"""LSTM networks shared by all subjects, at the paper's sizes: 32 units, Adam, 20 epochs.

The paper does not say what the networks are fed. In `rnn` a step sees the other signals, with gaps
bridged by straight lines and marked, and the target's nearest readings on both sides. Each epoch
hides a fresh part of the target and scores the network on that part, so it trains on the task
it is tested on. `raw_rnn` takes no such care, and comes closer to the paper's figures.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from .extra import require
from .records import join, split, to_grids

# Equinox's LSTM cells and a dense layer. Their types are unknown until the extra is loaded.
Network = tuple[list[Any], Any]

_OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())


def rnn(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    layers: int = 1,
    units: int = 32,
    epochs: int = 20,
    window: int = 50,
    batch_size: int = 16,
    learning_rate: float = 0.01,
    hidden_share: float = 0.3,
) -> np.ndarray:
    """LSTM layers and one dense layer, trained on windows with a step size that decays to zero."""
    records = split(train, target, at)
    grids = to_grids(records)
    # Centred for each subject but on one scale, so that a relation between signals holds for all.
    centres = [pd.DataFrame(grid.values).mean().to_numpy() for grid in grids]
    centred = [grid.values - centre for grid, centre in zip(grids, centres, strict=True)]
    scale = pd.DataFrame(np.vstack(centred)).std(ddof=0).replace(0.0, 1.0).to_numpy()
    subjects = [values / scale for values in centred]

    rng = np.random.default_rng(seed)
    network = _init(jax.random.key(seed), _inputs(subjects[0]).shape[1], units, layers)
    state = _OPTIMIZER.init(network)
    for epoch in range(epochs):
        inputs, labels = _batches(subjects, rng, hidden_share, window, batch_size)
        progress = (epoch + np.arange(len(inputs)) / len(inputs)) / epochs
        rates = learning_rate * (1 + np.cos(np.pi * progress)) / 2
        network, state = _train_epoch(network, state, inputs, labels, rates.astype(np.float32))

    # Padding at the end changes no output, and lets one compilation serve every subject.
    length = -(-max(map(len, subjects)) // window) * window
    answers = []
    for record, grid, centre, values in zip(records, grids, centres, subjects, strict=True):
        outputs = _forward(network, np.pad(_inputs(values), ((0, length - len(values)), (0, 0))))
        curve = centre[0] + scale[0] * np.asarray(outputs, float)[: len(values)]
        answers.append(np.interp(record.query_times, grid.times, curve))
    return join(records, answers)


deep_rnn = partial(rnn, layers=3)


def raw_rnn(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    layers: int = 1,
    units: int = 32,
    epochs: int = 20,
    learning_rate: float = 0.001,
) -> np.ndarray:
    """The target from the other signals as they are, with zeros for gaps. An epoch is one step on all."""
    records = split(train, target, at)
    grids = to_grids(records)
    length = max(len(grid.times) for grid in grids)
    padded = [np.pad(g.values, ((0, length - len(g.times)), (0, 0)), constant_values=np.nan) for g in grids]
    values = np.array(padded, np.float32)
    inputs, labels = np.nan_to_num(values[..., 1:]), values[..., 0]

    network = _init(jax.random.key(seed), inputs.shape[-1], units, layers)
    state, rate = _OPTIMIZER.init(network), np.full(1, learning_rate, np.float32)
    for _ in range(epochs):
        network, state = _train_epoch(network, state, inputs[None], labels[None], rate)
    curves = (np.asarray(_forward(network, sequence), float) for sequence in inputs)
    return join(
        records,
        (
            np.interp(record.query_times, grid.times, curve[: len(grid.times)])
            for record, grid, curve in zip(records, grids, curves, strict=True)
        ),
    )


def _inputs(values: np.ndarray) -> np.ndarray:
    """The features of each step, from a (times, signals) grid whose first column is the target."""
    steps, seen = np.arange(len(values)), ~np.isnan(values)
    columns = []
    for column, read in zip(values.T[1:], seen.T[1:], strict=True):
        columns += [np.interp(steps, steps[read], column[read]) if read.any() else 0.0 * steps, read]
    # Beyond the ends stand readings at the mean, infinitely far away.
    times = np.concatenate([[-np.inf], steps[seen[:, 0]], [np.inf]])
    readings = np.pad(values[seen[:, 0], 0], 1)
    for nearest in (np.searchsorted(times, steps) - 1, np.searchsorted(times, steps, "right")):
        columns += [readings[nearest], 1 / np.abs(times[nearest] - steps)]
    return np.array(columns, np.float32).T


def _batches(
    subjects: list[np.ndarray], rng: np.random.Generator, hidden_share: float, window: int, batch_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """One epoch's inputs and labels, as (batches, batch_size, window, ...). Unscored labels are NaN."""
    inputs, labels = [], []
    for values in subjects:
        draw = np.where(np.isnan(values[:, 0]), 1.0, rng.random(len(values)))
        visible = values.copy()
        visible[draw < hidden_share, 0] = np.nan
        # Signals often drop out together, so half of the hidden steps lose the other signals too.
        visible[draw < hidden_share / 2] = np.nan
        padding = (0, -len(values) % window)
        inputs.append(np.pad(_inputs(visible), (padding, (0, 0))))
        label = np.where(draw < hidden_share, values[:, 0], np.nan).astype(np.float32)
        labels.append(np.pad(label, padding, constant_values=np.nan))
    label_windows = np.concatenate(labels).reshape(-1, window)
    input_windows = np.concatenate(inputs).reshape(*label_windows.shape, -1)
    order = np.resize(rng.permutation(len(label_windows)), (-(-len(label_windows) // batch_size), batch_size))
    return input_windows[order], label_windows[order]


def _init(key: jax.Array, n_inputs: int, units: int, layers: int) -> Network:
    nn = require("equinox.nn")
    keys = jax.random.split(key, layers + 1)
    cells = [nn.LSTMCell(units if k else n_inputs, units, key=keys[k]) for k in range(layers)]
    return cells, nn.Linear(units, "scalar", key=keys[-1])


@jax.jit
def _forward(network: Network, sequence: jax.Array) -> jax.Array:
    def step(cell: Any, memory: Any, features: jax.Array) -> tuple[Any, jax.Array]:
        memory = cell(features, memory)
        return memory, memory[0]

    cells, dense = network
    for cell in cells:
        blank = jnp.zeros(cell.hidden_size)
        _, sequence = jax.lax.scan(partial(step, cell), (blank, blank), sequence)
    return jax.vmap(dense)(sequence)


def _loss(network: Network, inputs: jax.Array, labels: jax.Array) -> jax.Array:
    scored = ~jnp.isnan(labels)
    errors = jax.vmap(_forward, (None, 0))(network, inputs) - jnp.nan_to_num(labels)
    return jnp.sum(errors**2, where=scored) / jnp.maximum(scored.sum(), 1)


@jax.jit
def _train_epoch(
    network: Network, state: optax.OptState, inputs: jax.Array, labels: jax.Array, rates: jax.Array
) -> tuple[Network, optax.OptState]:
    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        (network, state), (inputs, labels, rate) = carry, batch
        directions, state = _OPTIMIZER.update(jax.grad(_loss)(network, inputs, labels), state)
        return (jax.tree.map(lambda p, d: p - rate * d, network, directions), state), None

    return jax.lax.scan(step, (network, state), (inputs, labels, rates))[0]
