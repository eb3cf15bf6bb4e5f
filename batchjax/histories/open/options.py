"""The options of the open models, checked before anything heavy is imported."""

import re
from typing import Any

from batchjax.errors import InputError
from batchjax.options import choice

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
    return _MODELS[choice("model", re.sub("[_ ]", "-", str(model).strip()), _MODELS)]


def refuse(model: str, instead: str, **given: Any) -> None:
    """Refuse the options in ``given`` that are set, because ``model`` has no use for them."""
    if names := [name for name, value in given.items() if value is not None and value is not False]:
        verb = "does" if len(names) == 1 else "do"
        raise InputError(f"{', '.join(names)} {verb} not apply to the model {model}. {instead}")
