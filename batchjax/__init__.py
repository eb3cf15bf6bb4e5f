"""Survival and abundance from mark-recapture data, on JAX.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing
the package does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from batchjax._version import __version__
from batchjax.errors import BatchjaxError, EstimationError, InputError

if TYPE_CHECKING:
    from batchjax.batch.bayes.export import to_arviz
    from batchjax.batch.fit import fit
    from batchjax.batch.loglik import loglik
    from batchjax.batch.packed import pack
    from batchjax.cache import keep_compiled
    from batchjax.data.batch import BatchData, MarkData
    from batchjax.data.batch.read import read_batch
    from batchjax.data.histories import HistoryData
    from batchjax.data.histories.read import read_histories
    from batchjax.families import compare, predict
    from batchjax.histories.closed import closed
    from batchjax.histories.open import open as open
    from batchjax.histories.robust import robust
    from batchjax.inference.devices import devices
    from batchjax.inference.result import Result, load
    from batchjax.runs import petersen
    from batchjax.studies.many import fit_many
    from batchjax.studies.planning import design
    from batchjax.studies.simulate import simulate
    from batchjax.studies.study import merge, study

_HOMES = {
    "BatchData": "data.batch",
    "HistoryData": "data.histories",
    "MarkData": "data.batch",
    "Result": "inference.result",
    "closed": "histories.closed",
    "compare": "families",
    "design": "studies.planning",
    "devices": "inference.devices",
    "fit": "batch.fit",
    "fit_many": "studies.many",
    "keep_compiled": "cache",
    "load": "inference.result",
    "loglik": "batch.loglik",
    "merge": "studies.study",
    "open": "histories.open",
    "pack": "batch.packed",
    "petersen": "runs",
    "predict": "families",
    "read_batch": "data.batch.read",
    "read_histories": "data.histories.read",
    "robust": "histories.robust",
    "simulate": "studies.simulate",
    "study": "studies.study",
    "to_arviz": "batch.bayes.export",
}

# `open` is public too, but a star import of it would hide the built-in.
__all__ = [
    "BatchData",
    "BatchjaxError",
    "EstimationError",
    "HistoryData",
    "InputError",
    "MarkData",
    "Result",
    "__version__",
    "closed",
    "compare",
    "design",
    "devices",
    "fit",
    "fit_many",
    "keep_compiled",
    "load",
    "loglik",
    "merge",
    "pack",
    "petersen",
    "predict",
    "read_batch",
    "read_histories",
    "robust",
    "simulate",
    "study",
    "to_arviz",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'batchjax' has no attribute {name!r}")
    value = getattr(import_module(f"batchjax.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
