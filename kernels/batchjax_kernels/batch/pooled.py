"""The objective's derivatives where cohorts share their rates, as they do under ``~time``.

Cohorts that live through the same rates follow one *track*, which each joins at its release. Their
sums are pooled by the track's steps before anything is differentiated twice, so a Hessian costs the
square of the occasions and not the cube. It is found in the predictors of a track's steps, first of
survival and then of capture, and carried to the parameters by a sparse design.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch import chain, huggins
from batchjax_kernels.batch.chain import Rates
from batchjax_kernels.batch.recursion import product
from batchjax_kernels.batch.study import (
    CellDesign,
    Cells,
    Exact,
    Links,
    Pseudo,
    cell_rates,
    only_taken,
)

Slope = Float[Array, "tracks 2*steps"]
Curvature = Float[Array, "tracks 2*steps 2*steps"]
TrackRates = Callable[[Slope], Rates]  # of a move in the predictors


class Tracks(NamedTuple):
    """A cohort's step ``t`` is step ``start + t`` of its ``track``, which is ``leader``'s own."""

    track: Int[Array, " cohorts"]
    start: Int[Array, " cohorts"]
    leader: Int[Array, " tracks"]
    parameter: Int[Array, "terms tracks 2*steps"]  # each predictor is a weighted sum of these
    weight: Float[Array, "terms tracks 2*steps"]


class Derivatives(NamedTuple):
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    hessian: Float[Array, "size size"]
    capture: Float[Array, "size places"]  # the Hessian between theta and ``objective``'s ``nudge``


def derivatives(
    theta: Float[Array, " size"],
    design: CellDesign,
    tracks: Tracks,
    pseudo: Pseudo,
    exact: Exact | None,
    links: Links,
    places: int,
) -> Derivatives:
    """Those of ``study.objective``, with no removals, further releases or estimated retention."""
    rates, moved = cell_rates(theta, design, links), _track_rates(theta, design, tracks, links)
    value, slope, curvature = _pseudo_part(rates, moved, tracks, pseudo)
    if exact is not None:
        more = _exact_part(rates, moved, tracks, exact)
        value, slope, curvature = value + more[0], slope + more[1], curvature + more[2]
    steps, half = design.gap.shape[1], _to_parameters(curvature, tracks, theta.size)
    cross = half[:, :, steps:]
    if links[1] != "logit":  # the nudge is to the logit, whatever the link
        first, second = _two_slopes(lambda x: moved(x).log_capture - moved(x).log_miss, 0 * slope)
        bend = _diagonal(slope * second / jnp.where(first == 0, 1, first))[:, :, steps:]
        cross = (cross - _to_parameters(bend, tracks, theta.size)) / first[:, None, steps:]
    capture = jnp.zeros((places, theta.size), theta.dtype)
    capture = capture.at[design.place[tracks.leader]].add(cross.swapaxes(1, 2))
    gradient = _to_parameters(slope[..., None], tracks, theta.size).sum(axis=(0, 2))
    hessian = _to_parameters(half.swapaxes(1, 2), tracks, theta.size).sum(axis=0)
    return Derivatives(value, gradient, hessian, capture.T)


def excess_variance(
    theta: Float[Array, " size"], design: CellDesign, tracks: Tracks, pseudo: Pseudo, links: Links
) -> Float[Array, "size size"]:
    """The Hessian of ``study.excess_variance``, for the pseudo-likelihood alone."""
    weights = jax.vmap(huggins.score_weights)(cell_rates(theta, design, links), pseudo.trials)
    earlier, later = (_aligned(x, tracks) for x in weights)
    member = tracks.track == jnp.arange(tracks.leader.size)[:, None]
    pairs = jnp.triu(product(earlier.T * member[:, None], later), 1)
    before = jnp.cumsum(earlier, axis=1) - earlier
    after = jax.lax.cumsum(later, axis=1, reverse=True) - later
    by_start = _by_start(earlier * after + later * before, tracks)
    form = _in_rates(pairs + pairs.swapaxes(1, 2), by_start)
    first, _ = _log_slopes(_track_rates(theta, design, tracks, links), form[:, 0])
    half = _to_parameters(first[:, :, None] * form * first[:, None], tracks, theta.size)
    return _to_parameters(half.swapaxes(1, 2), tracks, theta.size).sum(axis=0)


def _pseudo_part(
    rates: Rates, moved: TrackRates, tracks: Tracks, pseudo: Pseudo
) -> tuple[Array, Slope, Curvature]:
    def loglik(log_q: Cells) -> Array:
        return jnp.sum(huggins.binomial_terms(log_q, pseudo.trials, pseudo.seen))

    log_q = jax.vmap(huggins.log_recapture)(rates)
    (value, score), (_, bend) = jax.jvp(jax.value_and_grad(loglik), (log_q,), (1 + 0 * log_q,))
    # A step's survival enters the chance of its own count and of every later one.
    onward = jax.lax.cumsum(score, axis=1, reverse=True)
    slope = jnp.concatenate([_pool(onward, tracks), _pool(score, tracks)], axis=1)
    by_start = _by_start(_aligned(bend, tracks), tracks)
    form = _in_rates(_diagonal(by_start.sum(axis=1)), by_start)
    first, second = _log_slopes(moved, slope)
    return (
        value,
        slope * first,
        first[:, :, None] * form * first[:, None] + _diagonal(slope * second),
    )


def _exact_part(
    rates: Rates, moved: TrackRates, tracks: Tracks, exact: Exact
) -> tuple[Array, Slope, Curvature]:
    """``chain.anchored_loglik``: linear in the log rates and ``log chi``, plus a form in the
    tilt."""

    def linear(rates: Rates, log_chi: Cells) -> tuple[Array, Array]:
        paths = jax.vmap(chain.path_loglik)(rates, exact.cohorts, log_chi, exact.centre).sum()
        tilt = jax.vmap(chain.tilt)(rates, exact.cohorts, log_chi)
        return paths + jnp.sum(tilt * exact.moments.mean), paths

    def with_chi(rates: Rates, taken: Cells) -> tuple[Rates, Cells]:
        rates = only_taken(rates, taken)
        return rates, jax.vmap(chain.log_never_seen)(rates)

    weights, paths = jax.grad(linear, (0, 1), has_aux=True)(*with_chi(rates, exact.taken))
    weights = jax.tree.map(lambda x: _pool(x, tracks), weights)
    covariance = _pooled_covariance(exact, tracks)

    def expansion(move: Slope) -> Array:
        logs = with_chi(moved(move), exact.taken[tracks.leader])
        tilt = jax.vmap(chain.step_tilt)(*logs)
        change = tilt - jax.lax.stop_gradient(tilt)
        terms = jax.tree.leaves(jax.tree.map(jnp.multiply, weights, logs))
        return jnp.sum(sum(terms) + change * product(covariance, change[..., None])[..., 0] / 2)

    # Tracks are independent, so moving one predictor of them all gives a column of each one's
    # block.
    still = jnp.zeros((tracks.leader.size, 2 * exact.taken.shape[1]), covariance.dtype)
    slope, along = jax.linearize(jax.grad(expansion), still)
    columns = jnp.eye(still.shape[1], dtype=still.dtype)[:, None] + still
    return paths + exact.moments.log_sum.sum(), slope, jax.vmap(along, out_axes=1)(columns)


def _pooled_covariance(exact: Exact, tracks: Tracks) -> Float[Array, "tracks steps steps"]:
    """Of the total that is seen at each step or later."""
    steps, states = exact.taken.shape[1], exact.centre.shape[1]

    def add(total: Array, cohort: tuple[Array, Array, Array]) -> tuple[Array, None]:
        covariance, state, track = cohort
        rows = covariance.at[state].get(mode="fill", fill_value=0)
        return total.at[track].add(rows.T.at[state].get(mode="fill", fill_value=0)), None

    each = exact.moments.covariance, _aligned(exact.cohorts.state, tracks, states), tracks.track
    return jax.lax.scan(add, jnp.zeros((tracks.leader.size, steps, steps), each[0].dtype), each)[0]


def _in_rates(
    pairs: Float[Array, "tracks steps steps"], by_start: Float[Array, "tracks steps steps"]
) -> Curvature:
    """A sum of forms in each cohort's ``log Q``, as one in log survival and log capture.

    ``pairs`` is the sum of their matrices, and ``by_start`` that of their column totals among the
    cohorts that join at each step.
    """
    mixed = jnp.cumsum(by_start - pairs, axis=1) + pairs
    upper = jnp.triu(jax.lax.cumsum(mixed, axis=2, reverse=True))
    survival = upper + jnp.triu(upper, 1).swapaxes(1, 2)
    return jnp.block([[survival, mixed], [mixed.swapaxes(1, 2), pairs]])


def _track_rates(theta: Array, design: CellDesign, tracks: Tracks, links: Links) -> TrackRates:
    own = design._replace(row=design.row[:, tracks.leader], gap=design.gap[tracks.leader])

    def moved(move: Slope) -> Rates:
        return cell_rates(theta, own._replace(noise=jnp.stack(jnp.split(move, 2, axis=1))), links)

    return moved


def _log_slopes(moved: TrackRates, like: Slope) -> tuple[Slope, Slope]:
    """The first two derivatives of log survival and log capture, each in its own predictor."""
    return _two_slopes(lambda x: moved(x).log_survival + moved(x).log_capture, jnp.zeros_like(like))


def _two_slopes(function: Callable[[Slope], Array], at: Slope) -> tuple[Slope, Slope]:
    """For a sum of terms that each depend on one predictor."""
    return jax.jvp(jax.grad(lambda x: function(x).sum()), (at,), (jnp.ones_like(at),))


def _to_parameters(
    values: Float[Array, "tracks 2*steps n"], tracks: Tracks, size: int
) -> Float[Array, "tracks size n"]:
    """The transposed design of each track, times its ``values``."""

    def one(rows: Array, parameter: Array, weight: Array) -> Array:
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total.at[term[0]].add(term[1][:, None] * rows), None

        return jax.lax.scan(add, jnp.zeros((size, rows.shape[1]), rows.dtype), (parameter, weight))[
            0
        ]

    return jax.vmap(one, (0, 1, 1))(values, tracks.parameter, tracks.weight)


def _aligned(cells: Array, tracks: Tracks, before: int = 0) -> Array:
    """Each cohort's cells by the steps of its track."""
    steps = cells.shape[1]
    padded = jnp.pad(cells, ((0, 0), (steps, 0)), constant_values=before)
    return jax.vmap(lambda x, start: jax.lax.dynamic_slice_in_dim(x, steps - start, steps))(
        padded, tracks.start
    )


def _pool(cells: Cells, tracks: Tracks) -> Float[Array, "tracks steps"]:
    return jax.ops.segment_sum(_aligned(cells, tracks), tracks.track, tracks.leader.size)


def _by_start(aligned: Cells, tracks: Tracks) -> Float[Array, "tracks steps steps"]:
    steps = aligned.shape[1]
    empty = jnp.zeros((tracks.leader.size, steps, steps), aligned.dtype)
    return empty.at[tracks.track, tracks.start].add(aligned)


def _diagonal(values: Float[Array, "tracks n"]) -> Float[Array, "tracks n n"]:
    return jnp.where(jnp.eye(values.shape[1], dtype=bool), values[:, None], 0)
