"""Batch-mark data as JAX arrays, for a caller's own ``jit`` and ``vmap``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.batch.chains import Chains
from batchjax.batch.engine import packing
from batchjax.batch.specification import FATES, Specification
from batchjax.data.batch import BatchData, Batches
from batchjax.errors import InputError
from batchjax.inference.compiled import pad_to
from batchjax.options import choice, number
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.batch.differentiable import Widths

_USUAL_WIDTH = 128


class Outline(NamedTuple):
    """What data sets that share a program have in common."""

    groups: int
    marks: int
    occasions: int
    is_square: bool  # a mark for each occasion
    has_lead: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Packed:
    """What ``pack`` gives. Each float is held as its two words, which JAX cannot round to float32.

    Attributes:
        places: ``[rate, cohort, step]``, each cell's flat index among the values of ``phi`` or
            ``p``
            by group, mark and occasion; -1 where it needs none.
        share: Of its interval, which a lead cuts into steps.
    """

    cohorts: Cohort
    places: Any
    share: Any
    outline: Outline = field(metadata={"static": True})
    widths: Widths = field(metadata={"static": True})


def pack(
    data: Batches | Sequence[Batches], *, recaptures: str = "returned", lead: float | None = None
) -> Packed:
    """Data as a JAX pytree, which ``loglik`` takes as an argument under ``jit`` or ``vmap``.

    Args:
        data: A ``BatchData`` or ``MarkData``; or a list of them with the same numbers of groups,
            marks and occasions, which gives every array a leading axis to map over.
        recaptures, lead: As for ``fit``.

    Returns:
        An object to pass to ``loglik``. Its fields are not public.

    Raises:
        InputError: The data are of another kind or of different shapes, or impossible.

    Examples:
        >>> import jax
        >>> studies = [bj.BatchData([2, 0], [[0, seen], [0, 0]]) for seen in (0, 1, 2)]
        >>> each = jax.vmap(bj.loglik, (0, None, None))(bj.pack(studies), 0.8, 0.5)
        >>> [round(float(chance), 4) for chance in jax.numpy.exp(each)]
        [0.36, 0.48, 0.16]
    """
    each = list(data) if isinstance(data, list | tuple) else [data]
    for given in each or [data]:
        if not isinstance(given, Batches):
            raise InputError(
                "loglik and pack need a BatchData or MarkData, as read_batch gives, not "
                f"{type(given).__name__}."
            )
    fate = choice("recaptures", recaptures, FATES)
    lead = None if lead is None else number("lead", lead, 0, 1e12)
    return _alone(data, fate, lead) if isinstance(data, Batches) else _stacked(each, fate, lead)


def unpacked(words: Any) -> Any:
    """The floats of a ``Packed``, within a program that runs in float64."""

    def restored(x: Any) -> Any:
        return jax.lax.bitcast_convert_type(x, np.float64) if x.dtype == np.uint32 else x

    return jax.tree.map(restored, words)


def safe_widths(cohorts: Cohort) -> Widths:
    """Widths that hold these cohorts at any parameters."""
    released, counts, returned = map(
        np.asarray, (cohorts.released, cohorts.counts, cohorts.returned)
    )
    dense = packing.dense_width(released, counts, returned)
    if (dense != packing.NO_WIDTH).all():
        return Widths(int(dense.max()), 0, 0)
    low, high = packing.state_range(released, counts, returned)
    values = (high - low).max() + 1
    if values <= _USUAL_WIDTH:
        return Widths(0, _USUAL_WIDTH, 0)
    # A state's variance is at most a quarter of its range, and a window spans 14 deviations.
    widest = min(values, 7.5 * np.sqrt(values + counts.shape[-1]) + 32)
    return Widths(0, _USUAL_WIDTH, packing.banded_width(widest))


@lru_cache(maxsize=4)
def _alone(data: Batches, recaptures: str, lead: float | None) -> Packed:
    return jax.tree.map(lambda x: x[0], _stacked([data], recaptures, lead))


def _stacked(each: Sequence[Any], recaptures: str, lead: float | None) -> Packed:
    outlines, *columns = zip(*(_laid_out(data, recaptures, lead) for data in each), strict=True)
    for position, (data, outline) in enumerate(zip(each, outlines, strict=True), 1):
        if outline != outlines[0]:
            raise InputError(
                f"Data set {position} ({data.source or data!r}) differs from the first "
                f"({each[0]!r}) "
                "in its kind, groups, marks or occasions. Pack those of each shape apart."
            )
    counts, places, shares = columns
    cohorts = packing.padded_length(outlines[0].groups * outlines[0].marks)
    shape = cohorts, packing.padded_length(max(x.shape[1] for x in shares))
    released = np.stack([pad_to(x.released, shape[:1]) for x in counts])
    seen, net = np.stack([pad_to(x.recaptures, shape) for x in counts]), None
    if any(x.net is not None for x in counts):
        net = np.stack([np.zeros(shape) if x.net is None else pad_to(x.net, shape) for x in counts])
    packed = packing.pack(released, seen, net)
    share = None if lead is None else np.stack([pad_to(x, shape) for x in shares])
    packed_words, share_words = jax.tree.map(_words, (packed, share))
    index = np.stack([pad_to(x, (2, *shape), -1) for x in places])
    return Packed(packed_words, index, share_words, outlines[0], safe_widths(packed))


def _laid_out(data: Batches, recaptures: str, lead: float | None) -> tuple[Any, ...]:
    counts = Specification.parse(data, recaptures=recaptures, lead=lead, reared=True).counts(data)
    gaps = np.diff(np.arange(data.occasions) if data.times is None else data.times)
    chains = Chains(counts, gaps, lead)
    outline = Outline(*chains.shape, isinstance(data, BatchData), lead is not None)  # type: ignore[call-arg]
    row = (chains.group * outline.marks + chains.mark)[:, None] * outline.occasions
    survival = np.where(chains.gap > 0, row + chains.interval, -1)
    capture = np.where(chains.taken, row + chains.occasion - (lead is None), -1)
    places = np.stack([survival, capture]).astype(np.int32)
    return outline, chains.cells(counts), places, chains.gap / gaps[chains.interval]


def _words(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.float64:
        return array
    return np.ascontiguousarray(array[..., None]).view(np.uint32)
