"""The folder in which compiled programs are kept from one process to the next."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from batchjax import atomic
from batchjax.errors import InputError
from batchjax.sizes import parse_size

_FOLDER, _SIZE = "BATCHJAX_CACHE_DIR", "BATCHJAX_CACHE_SIZE"
_DEFAULT_SIZE = "500MB"
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, and use those that are there, as the command does.

    A first fit then takes a fraction of a second if any process has fitted data of a similar size.
    It holds for this process and for the local workers that it starts, and changes no JAX setting.

    Args:
        folder: Where to keep them; by default where the command does. What is found there is run,
            so let nobody else write to it.

    Returns:
        The folder, or None if it cannot be made or ``JAX_ENABLE_COMPILATION_CACHE`` is false.

    Raises:
        InputError: ``BATCHJAX_CACHE_SIZE`` is not a size.

    Examples:
        >>> folder = bj.keep_compiled()
        >>> folder is None or folder.is_dir()
        True
    """
    _limit()
    try:
        place = Path(folder or os.environ.get(_FOLDER) or _usual_folder()).expanduser().absolute()
        if not _switched_off():
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ[_FOLDER] = str(place)
    except (OSError, RuntimeError):
        os.environ.pop(_FOLDER, None)
    return cache_folder()


def cache_folder() -> Path | None:
    """The folder in use, if any."""
    return Path(os.environ[_FOLDER]) if os.environ.get(_FOLDER) and not _switched_off() else None


def read_entry(folder: Path, key: str) -> bytes | None:
    """The entry, unless it is absent or damaged."""
    path = folder / (key + _SUFFIX)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    content = stored[_DIGEST:]
    return content if hashlib.sha256(content).digest() == stored[:_DIGEST] else None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Write or replace an entry, and delete the longest unused until the rest are within the limit.

    A full or read-only folder costs time, and changes no number.
    """
    room = _limit()
    with suppress(InputError, OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        atomic.write(folder / (key + _SUFFIX), hashlib.sha256(content).digest() + content)
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process may have deleted it
            facts = path.stat()
            entries.append((facts.st_mtime_ns, facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                path.unlink()


def _usual_folder() -> Path:
    from platformdirs import user_cache_path

    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen, "batchjax")
    return user_cache_path("batchjax", appauthor=False) / "programs"


def _limit() -> int:
    return parse_size(os.environ.get(_SIZE, _DEFAULT_SIZE), _SIZE)


def _switched_off() -> bool:
    setting = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower()
    return setting in ("0", "f", "false", "n", "no", "off")
