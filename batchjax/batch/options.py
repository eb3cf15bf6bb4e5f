"""How a batch-mark likelihood is to be computed, checked before any work starts."""

from dataclasses import dataclass

from batchjax.errors import InputError
from batchjax.options import choice, whole
from batchjax.sizes import parse_size


@dataclass
class Computing:
    """See ``batchjax.fit``."""

    method: str = "auto"
    max_memory: str | float | None = None
    exact_until: int | None = None

    def __post_init__(self) -> None:
        self.method = choice("method", self.method, ("auto", "exact", "huggins"))
        if self.max_memory is not None:
            parse_size(self.max_memory)
        if self.exact_until is not None:
            self.exact_until = whole("exact-until", self.exact_until, 2)
            if self.method != "auto":
                raise InputError(
                    f"exact-until asks for a hybrid, so method cannot be {self.method}."
                )
