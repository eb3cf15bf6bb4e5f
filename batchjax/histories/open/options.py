"""The options of the open models, checked before anything heavy is imported."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from batchjax.errors import InputError
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.links import probability_link

_MODELS = {
    "jolly-seber": "jolly-seber",
    "js": "jolly-seber",
    "cjs": "cjs",
    "cormack-jolly-seber": "cjs",
    "popan": "popan",
    "cmas": "popan",
}


def model_name(model: str) -> str:
    """``jolly-seber``, ``cjs`` or ``popan``, from any name that they go by."""
    name = _MODELS.get(str(model).strip().lower().replace("_", "-").replace(" ", "-"))
    if name is None:
        raise InputError(f"model is {model!r}; it must be jolly-seber, cjs or popan (also cmas).")
    return name


@dataclass(frozen=True)
class Options:
    """See ``batchjax.open``. ``formulas`` has an entry for each parameter of the model."""

    formulas: dict[str, Formula]
    links: dict[str, str]
    fixes: list[Fix]
    intervals: str = "wald"
    chat: float = 1.0
    level: float = 0.95
    restarts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        normal_quantile(self.level)
        for name, link in self.links.items():
            probability_link(link, f"{name}_link")
        if self.intervals not in ("wald", "profile"):
            raise InputError(f"intervals is {self.intervals!r}; it must be 'wald' or 'profile'.")
        if not 1 <= self.chat < float("inf"):
            raise InputError(f"chat is {self.chat}; it must be 1 or more.")
        for name, value in (("restarts", self.restarts or 0), ("seed", self.seed)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} is {value!r}; it must be a whole number from 0.")


def refuse(model: str, instead: str, **given: Any) -> None:
    """Refuse the options in ``given`` that are set, because ``model`` has no use for them."""
    if names := [name for name, value in given.items() if value is not None and value is not False]:
        verb = "does" if len(names) == 1 else "do"
        raise InputError(f"{', '.join(names)} {verb} not apply to the model {model}. {instead}")
