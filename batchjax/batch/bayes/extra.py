"""The packages of the ``bayes`` extra."""

import warnings
from importlib import import_module
from types import ModuleType

from batchjax.errors import InputError


def require(name: str) -> ModuleType:
    """Import ``blackjax`` or ``arviz``, or say how to get it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
            return import_module(name)
    except ImportError as error:
        raise InputError(
            f"Posterior sampling needs the 'bayes' extra, and {name} cannot be imported ({error}). "
            'In a clone of batchjax, run: pip install ".[bayes]"'
        ) from error
