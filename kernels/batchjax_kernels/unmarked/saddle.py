"""Where the unmarked population must have been: the saddle point that centres the lattice.

With ``n = Z_{t-1} + y_{t-1}`` at risk, ``S`` survivors, ``D = n - S`` deaths and ``R = U_t - S``
recruits of mean ``mu``, Stirling's formula turns the complete-data log-likelihood into

    sum_t [ S log(phi n / S) + D log((1 - phi) n / D) + R log(mu / R) + R - mu
            + Z log((1 - p) U / Z) + u log U ].

Each term is a negative relative entropy, so this is concave, although the exact summand need not
be. The Lagrange multipliers of ``U_t = S + R`` are the exponential tilts under which the process
expects just the catches that were made (Daniels 1954, Annals of Mathematical Statistics 25).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.unmarked.process import LOG_ZERO, UnmarkedLogRates, earlier, later

_BARRIER = 0.01  # keeps every count positive, and moves none by more than this many animals
_CLOSE = 3e-4
_MAX_STEPS = 200


class Saddle(NamedTuple):
    """The tilted process, in its normal approximation."""

    tilt: Float[Array, " occasions"]  # each animal present is weighted by exp(tilt)
    missed: Float[Array, " occasions"]
    predicted_sd: Float[Array, " occasions"]  # of U_t, given the earlier catches
    filtered_sd: Float[Array, " occasions"]  # given its own catch too


class _Counts(NamedTuple):
    # Each is kept apart: as a difference of the others, a small one would lose its digits.
    missed: Array
    survivors: Array
    deaths: Array
    recruits: Array


def saddle(
    rates: UnmarkedLogRates,
    caught: Float[Array, " occasions"],
    returned: Float[Array, " occasions"],
) -> Saddle:
    """Maximise by Newton steps, each of which is a Kalman smoother. No derivative passes."""
    rates, caught, returned = jax.lax.stop_gradient((rates, caught, returned))
    # One animal that is sure to die precedes the study, so the first step is like the others.
    first = jnp.arange(len(caught)) == 0
    rates = rates._replace(
        survive=jnp.where(first, LOG_ZERO, rates.survive),
        die=jnp.where(first, 0.0, rates.die),
        fertility=jnp.where(first, LOG_ZERO, rates.fertility),
    )

    def improve(state: tuple) -> tuple:
        counts, _, _, steps = state
        change, found = _newton(counts, rates, caught, returned)
        relative = jnp.stack(change) / jnp.stack(counts)
        length = 0.9 / jnp.maximum(-relative.min(), 0.9)
        counts = _Counts(*(x + length * dx for x, dx in zip(counts, change, strict=True)))
        return counts, found, jnp.abs(relative).max(), steps + 1

    start = _start(rates, caught, returned)
    state = (start, Saddle(*start), jnp.ones((), start.missed.dtype), 0)
    return jax.lax.while_loop(lambda s: (s[2] > _CLOSE) & (s[3] < _MAX_STEPS), improve, state)[1]


def _start(rates: UnmarkedLogRates, caught: Array, returned: Array) -> _Counts:
    """Positive counts that add up, between what the rates predict and what the catches say."""

    def step(before: Array, now: tuple) -> tuple[Array, _Counts]:
        (phi, _, p, q, inflow, fertility), u, u_before, y_before = now
        at_risk = before + y_before
        mean = phi * at_risk + inflow + fertility * (before + u_before) + 1e-3
        missed = jnp.clip(q * (u + 1) / (p + 1 / mean), 1e-2, 1e13)
        share = jnp.clip(phi * at_risk / mean, 1e-3, 0.99)
        survivors = jnp.minimum(share * (missed + u), jnp.clip(phi, 1e-3, 0.99) * at_risk)
        return missed, _Counts(missed, survivors, at_risk - survivors, missed + u - survivors)

    inputs = (jnp.exp(jnp.stack(rates, axis=1)), caught, earlier(caught), earlier(returned))
    return jax.lax.scan(step, jnp.ones((), rates.miss.dtype), inputs)[1]


def _newton(
    counts: _Counts, rates: UnmarkedLogRates, caught: Array, returned: Array
) -> tuple[_Counts, Saddle]:
    """The Newton step, in terms of variances: these stay well scaled as a transition hardens."""
    missed, survivors, deaths, recruits = counts
    before = earlier(missed, 1.0)
    at_risk, parents = before + earlier(returned), before + earlier(caught)
    fertility = jnp.exp(rates.fertility)
    mean = jnp.exp(rates.inflow) + fertility * parents

    def slope(log_mean: Array, count: Array) -> Array:
        return log_mean - jnp.log(count) + _BARRIER / count

    death_slope = slope(rates.die + jnp.log(at_risk), deaths)
    survivor_slope = slope(rates.survive + jnp.log(at_risk), survivors) - death_slope
    recruit_slope = slope(jnp.log(mean), recruits)
    # Given the change x in the number missed before, each count is drawn towards a multiple of x.
    brood = recruits * fertility / mean
    survivor_gain, survivor_variance, survivor_strain = _pool(
        (at_risk / (survivors * deaths), survivors / at_risk),
        (_BARRIER / survivors**2, 0.0),
        (_BARRIER / deaths**2, 1.0),
    )
    recruit_gain, recruit_variance, recruit_strain = _pool(
        (1 / recruits, brood), (_BARRIER / recruits**2, 0.0)
    )
    gain, variance = survivor_gain + recruit_gain, survivor_variance + recruit_variance
    drift = survivor_slope * survivor_variance + recruit_slope * recruit_variance
    onward = death_slope + brood - fertility
    onward += survivor_slope * survivor_gain + recruit_slope * recruit_gain
    observed = caught / (missed * (missed + caught))
    own_slope = slope(rates.miss + jnp.log(missed + caught), missed) + later(onward)
    own_curvature = observed + _BARRIER / missed**2 + later(survivor_strain + recruit_strain)

    def backward(future: tuple, now: tuple) -> tuple[tuple, tuple]:
        h, j, a, b, v = now
        h, j = h + future[0], j + future[1]
        h, j = (h - j * b) / (1 + v * j), j / (1 + v * j)
        return (a * h, a * a * j), (h, j)

    def forward(past: tuple, now: tuple) -> tuple[tuple, tuple]:
        (x, filtered), (h, j, a, b, v, precision) = past, now
        tilt = h - j * a * x
        predicted = a * a * filtered + v
        x, filtered = a * x + b + v * tilt, predicted / (1 + precision * predicted)
        return (x, filtered), (x, tilt, predicted, filtered)

    zero = (jnp.zeros((), gain.dtype),) * 2
    dynamics = (gain, drift, variance)
    _, messages = jax.lax.scan(backward, zero, (own_slope, own_curvature, *dynamics), reverse=True)
    _, (x, tilt, predicted, filtered) = jax.lax.scan(
        forward, zero, (*messages, *dynamics, observed)
    )
    extra_survivors = (survivor_slope + tilt) * survivor_variance
    change = _Counts(
        x,
        survivor_gain * earlier(x) + extra_survivors,
        (1 - survivor_gain) * earlier(x) - extra_survivors,
        recruit_gain * earlier(x) + (recruit_slope + tilt) * recruit_variance,
    )
    return change, Saddle(tilt, missed + x, jnp.sqrt(predicted), jnp.sqrt(filtered))


def _pool(*pulls: tuple[Array, Array | float]) -> tuple[Array, Array, Array]:
    """Write ``sum w (s - a x)^2`` as ``(s - gain x)^2 / variance + strain x^2``."""
    variance = 1 / sum(weight for weight, _ in pulls)
    gain = variance * sum(weight * target for weight, target in pulls)
    strain = sum(weight * (target - gain) ** 2 for weight, target in pulls)
    return jnp.asarray(gain), jnp.asarray(variance), jnp.asarray(strain)
