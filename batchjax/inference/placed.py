"""One placement for a whole analysis, and the record of where its programs really ran."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from batchjax.inference.devices import Placement, cores, place

if TYPE_CHECKING:
    from batchjax.inference.result import Result

T = TypeVar("T")


class Use(NamedTuple):
    """Where a program ran."""

    platform: str
    devices: int
    precision: str


@dataclass
class Record:
    placement: Placement
    uses: set[Use] = field(default_factory=set)

    @property
    def device(self) -> str:
        counts = [x.devices for x in self.uses if x.platform == self.placement.platform]
        if not counts:
            return "cpu"
        return replace(self.placement, devices=self.placement.devices[: max(counts)]).name

    @property
    def precision(self) -> str:
        return min((use.precision for use in self.uses), default="float64")

    def notes(self) -> list[str]:
        """What did not run as it was asked to."""
        if self.placement.platform == "tpu" and any(x.platform != "tpu" for x in self.uses):
            part = "this analysis" if self.device == "cpu" else "the part that needs it"
            return [f"A TPU has no float64, so {part} ran on the host."]
        if self.precision != self.placement.precision:
            return ["This analysis computes nothing in float32, so it ran in float64."]
        return []


_record: ContextVar[Record | None] = ContextVar("record", default=None)


@contextmanager
def placed(device: str | None, precision: str) -> Iterator[Record]:
    """Within this, programs run on that device."""
    import jax

    record = Record(place(device, precision))
    token = _record.set(record)
    try:
        with jax.default_device(record.placement.wide):
            yield record
    finally:
        _record.reset(token)


def run_placed(device: str | None, precision: str, analyse: Callable[[], Result]) -> Result:
    """Run an analysis there, and say in its result where it ran."""
    with placed(device, precision) as record:
        result = analyse()
    where = {"device": record.device, "precision": record.precision}
    warnings = (*result.warnings, *record.notes())
    return replace(result, provenance={**result.provenance, **where}, warnings=warnings)


def current_placement() -> Placement:
    """In float64 a TPU is of no use, and the host stands in."""
    placement = record.placement if (record := _record.get()) else place()
    return placement.in_float64() if placement.precision == "float64" else placement


def note_use(use: Use) -> None:
    if record := _record.get():
        record.uses.add(use)


def in_threads(
    work: Callable[[Any], T], items: Iterable[Any], workers: int | None = None
) -> list[T]:
    """Map over the cores, with the caller's device, precision and record.

    XLA runs a small program on one core, so the other cores need calls of their own.
    """
    import jax

    if workers == 1:
        return list(map(work, items))
    device, x64 = jax.config.jax_default_device, jax.enable_x64.value  # type: ignore[attr-defined]

    def one(item: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item)

    futures = [_pool(workers or cores()).submit(copy_context().run, one, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="batchjax")
