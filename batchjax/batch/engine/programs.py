"""The programs that a batch-mark fit compiles: kernels, vectorised and with one array out."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from batchjax.batch.engine.footprint import Kernel
from batchjax.inference.autodiff import hessian_columns, value_gradient_hessian
from batchjax_kernels.batch import pooled, study
from batchjax_kernels.batch.banded import banded_moments
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.batch.dense import dense_moments
from batchjax_kernels.batch.factors import Factors
from batchjax_kernels.batch.lattice import lattice_moments, lattice_width
from batchjax_kernels.batch.narrow import narrow_moments, narrow_sizes
from batchjax_kernels.batch.pooled import Tracks
from batchjax_kernels.batch.recursion import Request, product
from batchjax_kernels.batch.study import CellDesign, Exact, Links, Pseudo
from batchjax_kernels.batch.windows import Lattice, Windows, plan_lattice

_DENSE_FIELDS, _LATTICE_FIELDS = 4, len(Factors._fields) + len(Windows._fields)


def tilts(
    theta: jax.Array, cohorts: Cohort, layout: CellDesign, taken: jax.Array, links: Links
) -> jax.Array:
    return jax.vmap(lambda x, own: study.tilts(x, layout, taken, own, links))(theta, cohorts)


def tilts_and_slopes(
    theta: jax.Array, cohorts: Cohort, layout: CellDesign, taken: jax.Array, links: Links
) -> jax.Array:
    """``[point, cohort, 1 + size, state]``: the tilt, then its derivative in each parameter."""

    def one(point: jax.Array, own: Cohort) -> jax.Array:
        tilt, along = jax.linearize(lambda x: study.tilts(x, layout, taken, own, links), point)
        slopes = jax.vmap(along, out_axes=1)(jnp.eye(point.size, dtype=point.dtype))
        return jnp.concatenate([tilt[:, None], slopes], axis=1)

    return jax.vmap(one)(theta, cohorts)


def differentiate(
    theta: jax.Array,
    pseudo: Pseudo,
    exact: Exact | None,
    layout: CellDesign,
    tracks: Tracks | None,
    nudge: jax.Array,
    links: Links,
    columns: int,
) -> jax.Array:
    """For each point, a row that starts with the gradient and ends with the value; then the
    Hessian's rows, each followed by its derivatives in ``nudge``."""

    def one(point: jax.Array, own: Pseudo, summed: Exact | None) -> jax.Array:
        if tracks is not None:
            found = pooled.derivatives(point, layout, tracks, own, summed, links, nudge.size)
            first = jnp.concatenate([found.gradient, nudge + found.value])
            return jnp.vstack([first, jnp.hstack([found.hessian, found.capture])])

        def gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            both = jax.value_and_grad(study.objective, (0, 1))
            value, slopes = both(x, nudge, layout, own, summed, links)
            return jnp.concatenate(slopes), value

        value, slopes, curvature = hessian_columns(gradient, point, columns)
        return jnp.vstack([slopes.at[-1].set(value), curvature])

    return jax.vmap(one)(theta, pseudo, exact)


def differentiate_noise(
    theta: jax.Array,
    exact: Exact,
    layout: CellDesign,
    links: Links,
    noisy: tuple[int, ...],
    columns: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value, the gradient in ``theta`` and in the noise of the ``noisy`` rates, and that
    gradient's derivatives: in ``theta``, then in each step's noise.

    Cohorts are independent, so moving one step of them all gives a column of each one's block.
    """
    assert layout.noise is not None
    noise, rates, zero = layout.noise, jnp.array(noisy), jnp.zeros_like(layout.gap)

    def loglik(point: jax.Array, cells: jax.Array) -> jax.Array:
        moved = layout._replace(noise=noise.at[rates].set(cells))
        return study.objective(point, None, moved, Pseudo(zero, zero), exact, links)

    def gradient(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        cells = noise[rates] + move[theta.size :].reshape(len(noisy), 1, -1)
        value, slopes = jax.value_and_grad(loglik, (0, 1))(theta + move[: theta.size], cells)
        return jnp.concatenate([slopes[0], slopes[1].swapaxes(0, 1).ravel()]), value

    return hessian_columns(gradient, jnp.zeros(theta.size + len(noisy) * zero.shape[1]), columns)


def excess_variance(
    theta: jax.Array,
    pseudo: Pseudo,
    exact: Exact | None,
    layout: CellDesign,
    tracks: Tracks | None,
    links: Links,
    columns: int,
) -> jax.Array:
    def one(point: jax.Array, own: Pseudo, summed: Exact | None) -> jax.Array:
        if tracks is not None:
            return pooled.excess_variance(point, layout, tracks, own, links)

        def form(direction: jax.Array) -> jax.Array:
            return study.excess_variance(direction, point, layout, own, summed, links)

        return value_gradient_hessian(form, jnp.zeros_like(point), columns)[2]

    return jax.vmap(one)(theta, pseudo, exact)


def plan_lattices(
    released: jax.Array,
    counts: jax.Array,
    returned: jax.Array,
    tilt: jax.Array,
    refinement: float,
    shift: float,
) -> jax.Array:
    """``[cohort, field, state]``: the central path; the sizes that the lattice kernel and then
    the narrow one need, in the first three states; and the lattice."""

    def one(*cohort: jax.Array) -> jax.Array:
        centre, lattice = plan_lattice(
            cohort[0], cohort[1], cohort[2], cohort[3], refinement, shift
        )
        sizes = jnp.stack([lattice_width(lattice.windows), *narrow_sizes(lattice)])
        return jnp.stack(
            [centre, jnp.pad(sizes, (0, centre.size - 3)), *lattice.factors, *lattice.windows]
        )

    return jax.vmap(one)(released, counts, returned, tilt)


def sum_cohorts(
    inputs: jax.Array, steps: jax.Array, mean: jax.Array, kernel: Kernel, lanes: int, rough: bool
) -> jax.Array:
    """The moments of cohorts sorted by falling ``steps``, ``lanes`` at a time, in one array.

    Any fields of ``inputs`` beyond the kernel's own are directions. See ``Request``.
    """
    own = _DENSE_FIELDS if kernel.name == "dense" else _LATTICE_FIELDS
    rows = inputs.shape[1] - own or inputs.shape[2]

    def one(fields: jax.Array, length: jax.Array) -> jax.Array:
        directions = fields[own:] if len(fields) > own else None
        if kernel.name == "dense":
            moments = dense_moments(
                fields[0, 0],
                fields[1],
                fields[2],
                fields[3],
                length,
                width=kernel.width,
                together=lanes > 1,
            )
            if directions is not None:
                moments = moments._replace(covariance=product(directions, moments.covariance))
        else:
            narrow = partial(narrow_moments, band=kernel.band)
            functions: Any = {
                "lattice": lattice_moments,
                "narrow": narrow,
                "banded": banded_moments,
            }
            wanted = Request("rough" if rough else "full", directions, mean)
            moments = functions[kernel.name](unpack(fields), length, wanted, width=kernel.width)
        head = jnp.zeros_like(moments.mean).at[:2].set(jnp.stack([moments.log_sum, moments.error]))
        return jnp.vstack([head, moments.mean, moments.covariance])

    def chunk(number: jax.Array, result: jax.Array) -> jax.Array:
        first = number * lanes
        fields = jax.lax.dynamic_slice_in_dim(inputs, first, lanes)
        if lanes == 1:
            found = one(fields[0], steps[first])[None]
        else:
            found = jax.vmap(one, (0, None))(fields, steps[first])
        return jax.lax.dynamic_update_slice_in_dim(result, found, first, 0)

    chunks = (jnp.sum(steps > 0, dtype=jnp.int32) + lanes - 1) // lanes
    empty = jnp.zeros((len(inputs), rows + 2, inputs.shape[2]), inputs.dtype)
    return jax.lax.fori_loop(jnp.int32(0), chunks, chunk, empty)


def unpack(fields: Any) -> Lattice:
    split = len(Factors._fields)
    return Lattice(Factors(*fields[:split]), Windows(*fields[split:_LATTICE_FIELDS]))
