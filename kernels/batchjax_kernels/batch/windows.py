"""Where the chain's mass lies, and so which states a lattice must hold.

The summand is log-concave, so its mass lies within a few standard deviations of its mode. Where
it is wide it is also smooth, and the sum over every ``h``-th value, times ``h``, misses the full
sum by about ``exp(-s^2 (1 - cos(2 pi / h)))`` (Poisson summation). Here ``s`` is the standard
deviation of a state given the next. The number of values kept does not grow with the cohort.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.batch.chain import following, gain_before, last_seen, preceding, state_range
from batchjax_kernels.batch.factors import Factors, centred_factors

_DIGITS = 24.0  # each neglected part is about exp(-_DIGITS) of the sum
_SLACK = 0.003  # added to every count, so that the continuous problem has an interior
_BARRIER = 0.003
_SPARE = 8.0  # see ``_spare``
_RIGID = 1e30
_MAX_NEWTON_STEPS = 5000


class Windows(NamedTuple):
    """Each state takes the ``size`` values ``centre + first + stride * i``."""

    first: Float[Array, " states"]
    stride: Float[Array, " states"]  # a power of two
    size: Float[Array, " states"]
    cut_below: Float[Array, " states"]  # 1 where possible values lie beyond the window
    cut_above: Float[Array, " states"]
    band: Float[Array, " states"]  # an edge is negligible once ``a`` has changed by more


class Lattice(NamedTuple):
    """What the lattice and banded kernels sum."""

    factors: Factors
    windows: Windows


class _Search(NamedTuple):
    slacks: Float[Array, "3 states"]  # a, b and z, kept apart so that tiny ones stay exact
    never: Float[Array, ""]  # a_0
    conditional: Float[Array, " states"]  # the variance of a state given the next
    marginal: Float[Array, " states"]
    steps: Array
    done: Array


def plan_lattice(
    released: Float[Array, ""],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
    tilt: Float[Array, " states"],
    refinement: Float[Array, ""] | float = 0.0,
    shift: Float[Array, ""] | float = 0.0,
) -> tuple[Float[Array, " states"], Lattice]:
    """The central path and the lattice around it. Needs float64, and is not differentiable.

    Each unit of ``refinement`` squares the neglected parts. ``shift = 1`` moves the lattice by
    uneven fractions of its strides, which changes the sum by about the error due to them.
    """
    low, high = state_range(released, counts, returned)
    found = _find_mode(released, counts, returned, tilt, low, high)
    last, again, missed = found.slacks
    centre = jnp.round(missed - _SLACK - _spare(counts) + counts)
    centre = _nearby_path(jnp.clip(centre, low, high), counts, returned)

    digits = _DIGITS * 2.0**refinement
    # A Poisson tail is heavier than a normal one, by the constant term.
    reach = jnp.ceil(jnp.sqrt(2 * digits * found.marginal) + digits / 3)
    below, above = jnp.minimum(reach, centre - low), jnp.minimum(reach, high - centre)
    longest = jnp.pi / jnp.arcsin(jnp.sqrt(jnp.minimum(digits / (2 * found.conditional), 1)))
    doublings = jnp.floor(jnp.log2(longest) + 1e-9).astype(jnp.int32)
    stride = jnp.where(2 * found.conditional > digits, 1 << doublings, 1).astype(counts.dtype)
    phase = jnp.floor(shift * stride * ((0.5 + 0.618 * jnp.arange(counts.size)) % 1))
    first = (phase + below) % stride - below
    edge_variance = last * again / (last + again)
    windows = Windows(
        first,
        stride,
        jnp.floor((above - first) / stride) + 1,
        (centre - below > low).astype(counts.dtype),
        (centre + above < high).astype(counts.dtype),
        jnp.ceil(jnp.sqrt(2.4 * digits * edge_variance) + digits / 2.4),
    )
    # With these slopes every factor peaks at the mode, so whatever underflows is negligible.
    pull = _slope(last) - _slope(again)
    return centre, Lattice(centred_factors(released, counts, returned, tilt, centre, pull), windows)


def _nearby_path(values: Array, counts: Array, returned: Array) -> Array:
    """Values within each state's range, raised and then lowered until no ``a`` or ``b`` is
    negative."""
    total, gained = jax.lax.cumsum(counts, reverse=True), gain_before(counts, returned)
    raised = jax.lax.cummax(values - gained, reverse=True) + gained
    return total + jax.lax.cummin(raised - total, reverse=True)


def _spare(counts: Array) -> Array:
    """A later state with no recapture has a node of 1, so its ``z`` must not halt the search."""
    return jnp.where((counts == 0) & (jnp.arange(counts.size) > 0), _SPARE, 0.0)


def _slope(count: Array) -> Array:
    """The derivative of ``count - count log(count) + _BARRIER log(count)``."""
    return _BARRIER / count - jnp.log(count)


def _curvature(count: Array) -> Array:
    return (1 + _BARRIER / count) / count


def _find_mode(
    released: Array, counts: Array, returned: Array, tilt: Array, low: Array, high: Array
) -> _Search:
    """Damped Newton steps on the summand, with Stirling's formula for its factorials."""
    is_first = jnp.arange(counts.size) == 0
    known = low == high

    def newton(search: _Search) -> _Search:
        last, again, missed = search.slacks
        top = jnp.where(is_first, _slope(search.never), _slope(missed + counts))
        pull = _slope(last) - _slope(again)
        slope = jnp.where(known, 0, tilt + _slope(missed) - top + pull - preceding(pull))
        node = _curvature(missed) + jnp.where(
            is_first, _curvature(search.never), -_curvature(missed + counts)
        )
        edge = _curvature(last) + _curvature(again)
        move, conditional, marginal = _solve(jnp.where(known, _RIGID, node), edge, slope)
        gap = move - following(move)
        change = jnp.stack([gap, -gap, move])
        shrink = jnp.maximum(jnp.max(-change / search.slacks), move[0] / search.never)
        done = (jnp.sum(slope * move) < 1e-2) & (jnp.max(jnp.abs(slope)) < 0.1)
        done |= search.steps >= _MAX_NEWTON_STEPS
        length = jnp.where(done, 0, 0.95 / jnp.maximum(shrink, 0.95))
        slacks, never = search.slacks + length * change, search.never - length * move[0]
        return _Search(slacks, never, conditional, marginal, search.steps + 1, done)

    # Start as if recaptures on different occasions were independent. With further releases, start
    # as if the same share of all that went back were seen again.
    unseen = jax.lax.cumprod(1 - counts / jnp.maximum(released, 1), reverse=True)
    followed = returned * (following(high) > 0)
    share = counts.sum() / jnp.maximum(released + followed.sum(), 1)
    even = share * released + preceding(jnp.cumsum(share * followed - counts))
    path = jnp.clip(jnp.where((returned == counts).all(), released * (1 - unseen), even), low, high)
    path = _nearby_path(path, counts, returned)
    last, missed = last_seen(path, counts, returned), path - counts + _spare(counts)
    slacks = jnp.maximum(jnp.stack([last, returned - last, missed]), 0) + _SLACK
    start = _Search(slacks, released - path[0] + _SLACK, path, path, jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(lambda search: ~search.done, newton, start)


def _solve(node: Array, edge: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Solve the tridiagonal Newton system, and find each state's two variances.

    The elimination only adds positive terms, so it is stable for any range of curvatures.
    """

    def eliminate(carry: Array, inputs: Array) -> tuple[Array, Array]:
        own, load = inputs[0] + carry[0], inputs[2] + carry[1]
        variance = 1 / (own + inputs[1])
        share = inputs[1] * variance
        return jnp.stack([own * share, load * share]), jnp.stack([variance, share, load * variance])

    def substitute(carry: Array, inputs: Array) -> tuple[Array, Array]:
        variance, share, move = inputs
        carry = jnp.stack([move + share * carry[0], variance + share**2 * carry[1]])
        return carry, carry

    zero = jnp.zeros(2, node.dtype)
    _, eliminated = jax.lax.scan(eliminate, zero, jnp.stack([node, edge, slope], axis=1))
    _, solved = jax.lax.scan(substitute, zero, eliminated, reverse=True)
    return solved[:, 0], eliminated[:, 0], solved[:, 1]
