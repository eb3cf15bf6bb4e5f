"""A design as the padded arrays through which parameters reach the kernels' cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.footprint import Shape
from batchjax.batch.engine.retention import retention_predictor
from batchjax.inference.compiled import bucket, ceil_div, pad_to
from batchjax_kernels.batch.pooled import Tracks
from batchjax_kernels.batch.study import CellDesign

_WORTH_POOLING = 40  # parameters
_COHORTS_TO_A_TRACK = 8


def padded_cells(design: BatchDesign, shape: Shape) -> tuple[int, int]:
    """Whole chunks of cohorts, and the steps."""
    return ceil_div(len(design.taken), shape.cohorts) * shape.cohorts, shape.steps


def cell_design(design: BatchDesign, shape: Shape) -> CellDesign:
    names, cells = ("phi", "p"), padded_cells(design, shape)
    matrices = [design.parameters.widen(name)[:, : design.size] for name in names]
    place = design.chains.group[:, None] * (shape.steps + 1) + design.chains.occasion
    matrix: Any = np.stack([pad_to(x, (shape.rows, shape.size)) for x in matrices])
    offset: Any = np.stack([pad_to(design.parameters[x].offset, (shape.rows,)) for x in names])
    return CellDesign(
        matrix,
        offset,
        pad_to(design.cell_rows.astype(np.int32), (2, *cells)),
        pad_to(design.chains.gap, cells),
        pad_to(place.astype(np.int32), cells),
        retention=retention_predictor(design, shape.size),
    )


def chunks(layout: CellDesign, cohorts: int) -> Iterator[tuple[slice, CellDesign]]:
    """The layout of this many cohorts at a time."""
    for first in range(0, len(layout.gap), cohorts):
        chunk = slice(first, first + cohorts)
        row, gap, place = layout.row[:, chunk], layout.gap[chunk], layout.place[chunk]
        noise = None if layout.noise is None else layout.noise[:, chunk]
        yield chunk, layout._replace(row=row, gap=gap, place=place, noise=noise)


def leaders(design: BatchDesign) -> np.ndarray | None:
    """For each cohort, the first whose later steps are the same as all of its own; or None where
    the derivatives cannot be pooled, or pooling would not pay."""
    chains = design.chains
    if design.size < _WORTH_POOLING or design.has_flow or design.trial is not None:
        return None
    cells = np.stack([*design.cell_rows, chains.gap, chains.taken, chains.occasion], axis=-1)
    cells *= chains.followed[..., None]
    found = np.zeros(len(cells), int)
    known: list[int] = []
    for cohort, own in enumerate(cells):
        for leader in known:
            later = cells[leader, chains.start[cohort] - chains.start[leader] :]
            if chains.group[leader] == chains.group[cohort] and (later == own[: len(later)]).all():
                break
        else:
            known.append(leader := cohort)
            if len(known) * _COHORTS_TO_A_TRACK > len(cells):
                return None
        found[cohort] = leader
    return found


def tracks_of(design: BatchDesign, leader_of: np.ndarray, layout: CellDesign) -> Tracks:
    leader, track = np.unique(leader_of, return_inverse=True)
    start = design.chains.start - design.chains.start[leader_of]
    matrix, row = np.asarray(layout.matrix), np.asarray(layout.row)
    dense = np.concatenate([matrix[rate][row[rate, leader]] for rate in (0, 1)], axis=1)
    terms = bucket(np.count_nonzero(dense, axis=-1).max())
    parameter = np.argsort(dense == 0, axis=-1, kind="stable")[..., :terms]
    weight = np.take_along_axis(dense, parameter, axis=-1)
    each = (pad_to(x.astype(np.int32), (len(layout.gap),)) for x in (track, start))
    sparse = (np.moveaxis(x, -1, 0).copy() for x in (parameter.astype(np.int32), weight))
    return Tracks(*each, leader.astype(np.int32), *sparse)  # type: ignore[call-arg]
