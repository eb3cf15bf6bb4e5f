"""Chains of blackjax's No-U-Turn sampler (Hoffman and Gelman 2014).

Only one transition is compiled, and the host runs the chains. So warm-up and sampling share a
program, new data reuse it, chains run on separate cores, and an interrupt is heard.
"""

from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any, NamedTuple, TypeVar

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc.hmc import HMCState

from batchjax.inference.bootstrap import Streams
from batchjax.inference.compiled import compiled
from batchjax.inference.devices import cores

MAX_DEPTH = 10
_ACCEPTANCE = 0.85
_FIRST_STEP = 0.5
STATISTICS = ("lp", "diverging", "energy", "acceptance_rate", "tree_depth", "n_steps", "step_size")

T = TypeVar("T")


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
    program = compiled(_transition, "function", "static")
    transition = partial(program, target.function, target.static, arrays)
    stopped, rngs = Event(), Streams(seed, range(len(start.theta)))

    def chain(number: int) -> list[Any]:
        state = HMCState(*(x[number] for x in start))
        metric, window, kept = covariance, [], []
        keys = rngs[number].integers(2**32, size=(warmup + draws, 2))
        tuning = _restart(np.float64(_FIRST_STEP))
        for i, key in enumerate(keys.astype(np.uint32)):
            if stopped.is_set():
                break
            state, tuning, statistics = transition(key, state, tuning, metric, i < warmup)
            position = np.asarray(state.position)
            if i >= warmup:
                kept.append((position, np.asarray(statistics)))
            elif schedule[i][0]:
                window.append(position)
                if schedule[i][1]:
                    weight = len(window) / (len(window) + 10 + 2 * len(position))
                    metric = weight * np.cov(np.array(window).T) + (1 - weight) * metric
                    window, tuning = [], _restart(np.exp(np.asarray(tuning.log_step_size_avg)))
            advance(1)
        return [np.array(column) for column in zip(*kept, strict=True)]

    try:
        theta, statistics = zip(*in_threads(chain, range(len(start.theta))), strict=True)
    finally:
        stopped.set()
    return np.array(theta), dict(
        zip(STATISTICS, np.array(statistics).transpose(2, 0, 1), strict=True)
    )


def in_threads(work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map over the cores, in float64 and on the caller's device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def one(item: Any) -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return work(item)

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(one, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@jax.jit
def _restart(step_size: Any) -> Any:
    state = dual_averaging_adaptation(_ACCEPTANCE)[0](step_size)
    # Strong types let every transition share one compilation.
    return jax.tree.map(lambda x: jnp.asarray(x).astype(float), state)


def _transition(
    function: Callable[..., jax.Array],
    static: Hashable,
    arrays: Any,
    key: jax.Array,
    state: HMCState,
    tuning: Any,
    metric: jax.Array,
    tune: jax.Array,
) -> tuple[HMCState, Any, jax.Array]:
    step = jnp.exp(jnp.where(tune, tuning.log_step_size, tuning.log_step_size_avg))
    sampler = blackjax.nuts(
        lambda theta: function(theta, arrays, static), step, metric, max_num_doublings=MAX_DEPTH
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
