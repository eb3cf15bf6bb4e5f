"""The folder of a study: ``study.json``, and a file under ``chunks/`` for each finished chunk.

A chunk is a NumPy archive of the fields of ``Fits``, with the format and the plan's fingerprint.
The archive's checksums expose a damaged file.
"""

from __future__ import annotations

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from batchjax import atomic
from batchjax._version import __version__
from batchjax.errors import InputError
from batchjax.studies.plan import Chunk, Plan

FORMAT = 1
MANIFEST = "study.json"
OUTPUTS = ("summary.csv", "replicates.csv", "boxes.png", "precision.png")
STATUSES = ("ok", "boundary", "unidentified", "failed")


class Fits(NamedTuple):
    """Estimates ``[replicate, quantity]``, and the labels of both axes.

    ``occasion`` is 0 for a value that all occasions share. ``status`` indexes ``STATUSES``.
    ``ran_on`` has a row for each chunk that recorded its device, that device's kind and its
    precision.
    """

    method: np.ndarray
    parameter: np.ndarray
    occasion: np.ndarray
    replicate: np.ndarray
    truth: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray
    ran_on: np.ndarray = np.zeros((0, 3), str)

    @classmethod
    def join(cls, parts: list[Fits]) -> Fits:
        """The chunks of one scenario as one."""
        return cls(*parts[0][:3], *map(np.concatenate, list(zip(*parts, strict=True))[3:]))


class Store:
    """The chunks of ``plan`` in ``folder``. Nothing is written until a chunk is saved.

    So a study file whose first chunk shows a mistake can be corrected and run in the same folder.
    """

    def __init__(self, folder: Path, plan: Plan, version: str = __version__) -> None:
        self.folder, self.plan, self.version = folder, plan, version
        self._fingerprint = plan.fingerprint()
        self._claimed = False

    @classmethod
    def existing(cls, folder: Path) -> Store:
        """The store that a study left in ``folder``."""
        path = folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            _check_format(path, manifest["format"])
            return cls(folder, Plan.from_document(manifest["plan"]), manifest["batchjax"])
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{folder} holds no study: {path}: {error.strerror}.") from error
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not the record of a study.") from error

    @classmethod
    def for_plan(cls, folder: Path, plan: Plan, version: str = __version__) -> Store:
        """The store of this plan in ``folder``, new or to be resumed. Another study is refused."""
        others = [name for name in OUTPUTS if os.path.lexists(folder / name)]
        if (folder / MANIFEST).exists():
            store = cls.existing(folder)
            store.check_same(plan)
            return store
        if others:
            raise InputError(f"{folder / others[0]} exists. Choose another --out.")
        try:
            nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}.") from error
        return cls(folder, plan, version)

    def check_same(self, plan: Plan) -> None:
        """Refuse a plan that is not this store's."""
        if plan.fingerprint() != self._fingerprint:
            old, new = self.plan.document(), plan.document()
            changed = ", ".join(name for name in old if old[name] != new[name])
            raise InputError(
                f"{self.folder} holds a different study (changed: {changed}). Results of the two "
                "are not mixed: restore the study file, or choose another --out."
            )

    def check_version(self, version: str) -> None:
        """Refuse to add results from another release, whose estimators may differ."""
        if version != self.version:
            raise InputError(
                f"{self.folder} was begun with batchjax {self.version}, and cannot take results "
                f"from {version}. Finish it with that version, or choose another --out."
            )

    def path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{chunk.scenario:04d}-{chunk.first:07d}.npz"

    def save(self, chunk: Chunk, fits: Fits) -> None:
        if not self._claimed:
            self._claim()
        fields: dict[str, Any] = {"format": FORMAT, "study": self._fingerprint, "chunk": chunk}
        with atomic.replacing(self.path(chunk)) as stream:
            np.savez_compressed(stream, **fields, **fits._asdict())

    def load(self, chunk: Chunk) -> Fits | None:
        """A finished chunk, or None if it is absent or damaged and must be run."""
        path = self.path(chunk)
        try:
            with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
                version, study, own = (archive[n].tolist() for n in ("format", "study", "chunk"))
                _check_format(path, version)
                if (study, own) != (self._fingerprint, list(chunk)):
                    raise InputError(f"{path} belongs to another study or chunk. Move it away.")
                return Fits(
                    *(archive[name] for name in Fits._fields if name in archive or name != "ran_on")
                )
        except InputError:
            raise
        except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
            return None

    def missing(self, chunks: list[Chunk]) -> list[Chunk]:
        return [chunk for chunk in chunks if self.load(chunk) is None]

    def _claim(self) -> None:
        """Record the plan, unless another shard has. Each chunk also names its plan."""
        path = self.folder / MANIFEST
        if not path.exists():
            manifest = {"format": FORMAT, "batchjax": self.version, "plan": self.plan.document()}
            atomic.write(path, json.dumps(manifest, indent=1).encode() + b"\n")
        found = Store.existing(self.folder)
        found.check_same(self.plan)
        found.check_version(self.version)
        self._claimed = True


def _check_format(path: Path, version: Any) -> None:
    if version != FORMAT:
        raise InputError(f"{path} has format {version}; this batchjax reads format {FORMAT}.")
