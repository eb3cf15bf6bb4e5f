"""Survival and abundance from mark-recapture data, on JAX.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing
the package does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from batchjax._version import __version__
from batchjax.errors import BatchjaxError, EstimationError, InputError

if TYPE_CHECKING:
    from batchjax.data.batch import BatchData
    from batchjax.data.histories import HistoryData
    from batchjax.inference.result import Result

_HOMES = {
    "BatchData": "data.batch",
    "HistoryData": "data.histories",
    "Result": "inference.result",
    "closed": "histories.closed",
    "compare": "batch.compare",
    "design": "studies.planning",
    "devices": "inference.devices",
    "fit": "batch.fit",
    "fit_many": "studies.many",
    "load": "report.saved",
    "loglik": "batch.loglik",
    "merge": "studies.study",
    "open": "histories.open",
    "predict": "batch.predict",
    "read_batch": "data.read_batch",
    "read_histories": "data.read_histories",
    "robust": "histories.robust",
    "simulate": "studies.simulate",
    "study": "studies.study",
    "to_arviz": "batch.bayes.export",
}

__all__ = [
    "BatchData",
    "BatchjaxError",
    "EstimationError",
    "HistoryData",
    "InputError",
    "Result",
    "__version__",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'batchjax' has no attribute {name!r}")
    value = getattr(import_module(f"batchjax.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
