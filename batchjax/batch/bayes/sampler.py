"""Chains of blackjax's No-U-Turn sampler (Hoffman and Gelman 2014).

Only a short block of transitions is compiled, and the host runs the chains. So warm-up and sampling
share a program, new data reuse it, chains run on separate cores, and an interrupt is heard.
"""

import time
from collections.abc import Callable, Hashable
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc.hmc import HMCState

from batchjax.inference.bootstrap import Streams
from batchjax.inference.compiled import compiled, pad_to
from batchjax.inference.placed import in_threads

MAX_DEPTH = 10
_ACCEPTANCE = 0.85
_FIRST_STEP = 0.5
_LONGEST_BLOCK, _BLOCK_SECONDS = 128, 0.1
STATISTICS = ("lp", "diverging", "energy", "acceptance_rate", "tree_depth", "n_steps", "step_size")


class Density(NamedTuple):
    """The log density ``function(theta, arrays, static)``; define ``function`` at module level."""

    function: Callable[[jax.Array, Any, Any], jax.Array]
    arrays: Any
    static: Hashable


class Start(NamedTuple):
    """Each chain's first point, with the log density and its gradient there."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


def run_chains(
    target: Density,
    start: Start,
    covariance: np.ndarray,
    *,
    warmup: int,
    draws: int,
    seed: int,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Draws ``[chain, draw, size]``, and ``STATISTICS`` of each.

    ``covariance`` is the first metric. Warm-up follows Stan's windows, each of which blends the
    covariance of its draws with the metric before.
    """
    with jax.enable_x64(True):
        arrays = jax.device_put(target.arrays)
        schedule = np.asarray(build_schedule(warmup)).reshape(-1, 2).tolist()
    program = compiled(_transitions, "function", "static", "version")
    transitions = partial(program, target.function, target.static, blackjax.__version__, arrays)
    stopped, rngs = Event(), Streams(seed, range(len(start.theta)))
    is_slow, is_end = np.array(schedule, bool).T
    pauses = np.append(np.flatnonzero(is_end) + 1, [warmup, warmup + draws])

    def chain(number: int) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.cholesky(covariance)
        state = _rescaled(HMCState(*(x[number] for x in start)), np.eye(len(root)), root)
        keys = rngs[number].integers(2**32, size=(warmup + draws, 2)).astype(np.uint32)
        points, statistics = (
            np.zeros((len(keys), len(covariance))),
            np.zeros((len(keys), len(STATISTICS))),
        )
        metric, tuning, window = covariance, _restart(_FIRST_STEP), int(is_slow.argmax())
        done, block = 0, 1
        while done < len(keys) and not stopped.is_set():
            end, started = int(min(done + block, pauses[pauses > done].min())), time.monotonic()
            own = pad_to(keys[done:end], (_LONGEST_BLOCK,))
            state, tuning, *found = transitions(own, end - done, state, tuning, root, done < warmup)
            points[done:end], statistics[done:end] = (np.asarray(x)[: end - done] for x in found)
            if end <= warmup and is_end[end - 1]:
                weight = (end - window) / (end - window + 10 + 2 * len(metric))
                metric = weight * np.cov(points[window:end].T) + (1 - weight) * metric
                last, root = root, np.linalg.cholesky(metric)
                state = _rescaled(state, last, root)
                window, tuning = end, _restart(np.exp(np.asarray(tuning.log_step_size_avg)))
            advance(end - done)
            is_quick = time.monotonic() - started < _BLOCK_SECONDS
            done, block = end, min(2 * block, _LONGEST_BLOCK) if is_quick else max(block // 2, 1)
        return points[warmup:], statistics[warmup:]

    try:
        with jax.enable_x64(True):
            theta, statistics = zip(*in_threads(chain, range(len(start.theta))), strict=True)
    finally:
        stopped.set()
    return np.array(theta), dict(
        zip(STATISTICS, np.array(statistics).transpose(2, 0, 1), strict=True)
    )


def _rescaled(state: HMCState, last: np.ndarray, root: np.ndarray) -> HMCState:
    """A chain moves in coordinates that ``root`` turns into its point, and in which the metric is
    the identity. So its program calls no LAPACK, and can be kept."""
    change = np.linalg.solve(last, root)
    position, value, gradient = map(np.asarray, state)
    return HMCState(np.linalg.solve(change, position), value, change.T @ gradient)


def _restart(step_size: Any) -> Any:
    return compiled(_first_tuning, "version", optimise=False)(
        np.float64(step_size), blackjax.__version__
    )


def _first_tuning(step_size: jax.Array, version: str) -> Any:
    state = dual_averaging_adaptation(_ACCEPTANCE)[0](step_size)
    # Strong types let every transition share one compilation.
    return jax.tree.map(lambda x: jnp.asarray(x).astype(float), state)


def _transitions(
    function: Callable[..., jax.Array],
    static: Hashable,
    version: str,
    arrays: Any,
    keys: jax.Array,
    count: jax.Array,
    state: HMCState,
    tuning: Any,
    root: jax.Array,
    tune: jax.Array,
) -> tuple[HMCState, Any, jax.Array, jax.Array]:
    """``count`` transitions, with each one's point and statistics. ``version`` tells a kept program
    from one of another blackjax."""

    def point(position: jax.Array) -> jax.Array:
        return jnp.sum(root * position, axis=1)

    def step(i: jax.Array, carry: Any) -> Any:
        state, tuning, points, statistics = carry
        state, tuning, found = _transition(
            lambda position: function(point(position), arrays, static), keys[i], state, tuning, tune
        )
        return state, tuning, points.at[i].set(point(state.position)), statistics.at[i].set(found)

    empty = jnp.zeros((len(keys), len(root))), jnp.zeros((len(keys), len(STATISTICS)))
    return jax.lax.fori_loop(0, count, step, (state, tuning, *empty))


def _transition(
    density: Callable[[jax.Array], jax.Array],
    key: jax.Array,
    state: HMCState,
    tuning: Any,
    tune: jax.Array,
) -> tuple[HMCState, Any, jax.Array]:
    step = jnp.exp(jnp.where(tune, tuning.log_step_size, tuning.log_step_size_avg))
    sampler = blackjax.nuts(
        density, step, jnp.ones_like(state.position), max_num_doublings=MAX_DEPTH
    )
    state, info = sampler.step(jax.random.wrap_key_data(key, impl="threefry2x32"), state)
    tuned = dual_averaging_adaptation(_ACCEPTANCE)[1](tuning, info.acceptance_rate)
    statistics = (
        state.logdensity,
        info.is_divergent,
        info.energy,
        info.acceptance_rate,
        info.num_trajectory_expansions,
        info.num_integration_steps,
        step,
    )
    tuning = jax.tree.map(lambda new, old: jnp.where(tune, new, old), tuned, tuning)
    return state, tuning, jnp.array(statistics, dtype=float)
