"""The study file: scenarios by methods by replicates, cut into chunks of work."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from batchjax.errors import InputError
from batchjax.options import choice, number, refuse_unknown, seeds
from batchjax.studies.cluster import choose_cluster
from batchjax.studies.estimators import Method, checked_method
from batchjax.studies.populations import KINDS, simulator

FORMAT = 1
MAX_CHUNKS = 1_000_000
MAX_SCENARIOS = 100_000

_REQUIRED = ("kind", "methods", "replicates")
_OPTIONAL = ("format", "seed", "chunk", "level", "truth", "parameters")
_TABLES = ("settings", "grid", "scenarios", "cluster")


class Chunk(NamedTuple):
    """The replicates ``first`` to ``last`` of one scenario. All three count from 1."""

    scenario: int
    first: int
    last: int

    @property
    def replicates(self) -> range:
        return range(self.first, self.last + 1)


@dataclass(frozen=True)
class Plan:
    """Everything in a study file that bears on its results."""

    kind: str
    scenarios: list[dict[str, Any]]
    methods: list[Method]
    replicates: int
    seed: int
    chunk: int
    level: float
    truth: str
    parameters: list[str]

    def document(self) -> dict[str, Any]:
        """The plan as plain JSON values."""
        return asdict(self)

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Plan:
        return cls(**{**document, "methods": [Method(**each) for each in document["methods"]]})

    def fingerprint(self) -> str:
        """Equal for files that differ only in layout, comments or the cluster section."""
        # 200 and 200.0 are the same setting.
        document = json.loads(json.dumps(self.document()), parse_float=_simplest)
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()

    def chunks(self) -> list[Chunk]:
        """All the work, scenario by scenario."""
        return [
            Chunk(scenario, first, min(first + self.chunk - 1, self.replicates))
            for scenario in range(1, len(self.scenarios) + 1)
            for first in range(1, self.replicates + 1, self.chunk)
        ]


def _simplest(text: str) -> int | float:
    return int(float(text)) if float(text).is_integer() else float(text)


def read_study(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Plan, dict[str, Any]]:
    """The checked plan of a study file, or of a mapping like one, and its cluster section."""
    name = "The study" if isinstance(source, Mapping) else os.fspath(source)
    try:
        if isinstance(source, Mapping):
            document = json.loads(json.dumps(dict(source), default=_plain))
        else:
            document = tomllib.loads(Path(source).read_bytes().decode("utf-8-sig"))
        plan, section = _plan(document), _table(document, "cluster")
        choose_cluster(section, None, None)
        return plan, section
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{name}: a study file is TOML text, saved as UTF-8.") from error
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{name}: {error}") from error


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise InputError(f"{value!r} is not a number, a word or a list.")


def _table(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, under the heading [{name}].")
    return table


def _list(name: str, value: Any, of: type = object) -> list[Any]:
    if not isinstance(value, list) or not value or not all(isinstance(x, of) for x in value):
        kind = {"dict": " of tables", "str": " of words"}.get(of.__name__, "")
        raise InputError(f"{name} must be a list{kind} in square brackets, and not empty.")
    return value


def _plan(document: dict[str, Any]) -> Plan:
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(f"format is {document['format']!r}; this batchjax reads format {FORMAT}.")
    refuse_unknown(document, (*_REQUIRED, *_OPTIONAL, *_TABLES), "A study")
    if absent := [name for name in _REQUIRED if name not in document]:
        raise InputError(f"give {' and '.join(absent)}, above the first [heading].")
    kind = choice("kind", document["kind"], KINDS)
    methods = [checked_method(each, kind) for each in _list("methods", document["methods"])]
    if len({method.name for method in methods}) < len(methods):
        raise InputError("two methods have the same name; give each its own.")
    level = number("level", document.get("level", 0.95), 0.001, 0.999999)
    seed, *more = seeds(document.get("seed", 0))
    if more:
        raise InputError("seed takes one number.")
    plan = Plan(
        kind=kind,
        scenarios=_scenarios(document, kind),
        methods=methods,
        replicates=number("replicates", document["replicates"], 1, 10**8, whole=True),
        seed=seed,
        chunk=number("chunk", document.get("chunk", 100), 1, 10**5, whole=True),
        level=level,
        truth=choice("truth", document.get("truth", "realised"), ("realised", "expected")),
        parameters=_parameters(document),
    )
    if len(plan.scenarios) * math.ceil(plan.replicates / plan.chunk) > MAX_CHUNKS:
        raise InputError(f"this makes more than {MAX_CHUNKS:,} chunks; raise chunk.")
    return plan


def _parameters(document: dict[str, Any]) -> list[str]:
    names = _list("parameters", document["parameters"], str) if "parameters" in document else []
    for name in names:
        if not re.fullmatch(r"\w+(\[[1-9]\d*\])?", name):
            raise InputError(f"parameters has {name!r}; write names such as phi or N[3].")
    return names


def _scenarios(document: dict[str, Any], kind: str) -> list[dict[str, Any]]:
    """Each listed scenario crossed with the grid, whose last setting changes fastest."""
    fixed, grid = _table(document, "settings"), _table(document, "grid")
    listed = _list("scenarios", document.get("scenarios", [{}]), dict)
    axes = [_list(f"{name} in [grid]", values) for name, values in grid.items()]
    for name in grid:
        if name in fixed or any(name in own for own in listed):
            raise InputError(f"{name} is in [grid] and is also set elsewhere; keep one.")
    if len(listed) * math.prod(map(len, axes)) > MAX_SCENARIOS:
        raise InputError(f"the grid has more than {MAX_SCENARIOS:,} scenarios.")
    scenarios = [
        {**own, **dict(zip(grid, values, strict=True))}
        for own, *values in itertools.product(listed, *axes)
    ]
    for place, varied in enumerate(scenarios, 1):
        label = ", ".join(f"{name} = {value}" for name, value in varied.items())
        varied |= {name: value for name, value in fixed.items() if name not in varied}
        try:
            simulator(kind, varied)
        except InputError as error:
            where = f"scenario {place} ({label})" if label else "[settings]"
            raise InputError(f"{where}: {error}") from error
    return scenarios
