"""Folders that meetcuda owns: marked by a manifest, and used by one process at a time."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from meetcuda.errors import InputError
from meetcuda.storage.files import UNFINISHED, write_bytes
from meetcuda.storage.formats import Format
from meetcuda.storage.locks import held_elsewhere

LOCK = ".lock"
Manifest = dict[str, Any]


def manifest_path(folder: Path, kind: Format) -> Path:
    return folder / f"{kind.name}.json"


def read_manifest(folder: Path, kind: Format) -> Manifest:
    path = manifest_path(folder, kind)
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a meetcuda {kind.name}: it has no {path.name}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is truncated or damaged; it was left as it is") from None
    kind.check(manifest, path)
    return manifest


@contextmanager
def claim(
    folder: Path,
    kind: Format,
    manifest: Mapping[str, Any],
    inspect: Callable[[Manifest], None] = lambda stored: None,
) -> Iterator[None]:
    """Take a new or empty folder, or one of this kind, for as long as the block lasts.

    Args:
        inspect: Given the manifest that was there, before anything is changed. It may refuse.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _stored_manifest(folder, kind)  # a stranger's folder does not even get a lock file
        lock = (folder / LOCK).open("ab")
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from None
    with lock:
        if held_elsewhere(lock, exclusive=True):
            raise InputError(f"{folder} is in use by another meetcuda process")
        stored = _stored_manifest(folder, kind)
        if stored is not None:
            inspect(stored)
        for leftover in folder.rglob(UNFINISHED):
            leftover.unlink()
        wanted = kind.stamp() | dict(manifest)
        if stored != wanted:
            write_bytes(manifest_path(folder, kind), json.dumps(wanted).encode())
        yield


def _stored_manifest(folder: Path, kind: Format) -> Manifest | None:
    if not any(not entry.name.startswith(".") for entry in folder.iterdir()):
        return None
    if not manifest_path(folder, kind).exists():
        raise InputError(
            f"{folder} holds other files and is not a meetcuda {kind.name}; "
            "choose a new or empty folder"
        )
    return read_manifest(folder, kind)
