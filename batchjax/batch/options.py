"""The options of a batch-mark fit beyond its model, checked before any work starts."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from batchjax.errors import InputError
from batchjax.inference.bootstrap import check_replicates
from batchjax.inference.devices import parse_size
from batchjax.inference.intervals import normal_quantile

_DEFAULT_REPLICATES = 1000
_MAX_RESTARTS = 1000


@dataclass
class Computing:
    """How the likelihood is to be computed."""

    method: str = "auto"
    max_memory: str | float | None = None
    exact_until: int | None = None
    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        _one_of("method", self.method, "auto", "exact", "huggins")
        if self.max_memory is not None:
            parse_size(self.max_memory)
        if self.exact_until is not None:
            _whole("exact-until", self.exact_until, 2)
            if self.method != "auto":
                raise InputError(
                    f"exact-until asks for a hybrid, so method cannot be {self.method}."
                )


@dataclass
class Reporting:
    """What is to be found out from the likelihood."""

    intervals: str = "wald"
    bootstrap: int = 0
    chat: Any = None
    alive: bool = False
    level: float = 0.95
    restarts: int | None = None
    seed: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        _one_of("intervals", self.intervals, "wald", "profile", "bootstrap")
        self.bootstrap = check_replicates(self.bootstrap)
        normal_quantile(self.level)
        _whole("seed", self.seed, 0)
        if self.restarts is not None:
            _whole("restarts", self.restarts, 0, _MAX_RESTARTS)
        self.chat = parse_chat(self.chat)
        if self.intervals == "bootstrap":
            self.bootstrap = self.bootstrap or _DEFAULT_REPLICATES
            if self.chat is not None:
                raise InputError("chat cannot widen bootstrap intervals; use wald or profile ones.")


def parse_chat(chat: Any) -> float | str | None:
    """A variance inflation factor of at least 1, or ``estimate``."""
    if chat is None or chat == "estimate":
        return chat
    try:
        if 1 <= float(chat) < float("inf"):
            return float(chat)
    except (TypeError, ValueError):
        pass
    raise InputError(f"chat is {chat!r}; it must be a number of at least 1, or 'estimate'.")


def _one_of(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; it must be one of {', '.join(choices)}.")


def _whole(name: str, value: Any, least: int, most: int | None = None) -> None:
    if not isinstance(value, Integral) or int(value) < least or int(value) > (most or int(value)):
        limits = f"from {least} to {most}" if most else f"of at least {least}"
        raise InputError(f"{name} is {value!r}; it must be a whole number {limits}.")
