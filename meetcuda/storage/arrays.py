"""Named arrays and a few facts in one safetensors file, with a checksum over both."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from meetcuda.errors import InputError
from meetcuda.storage.files import write_bytes
from meetcuda.storage.formats import Format

Arrays = dict[str, np.ndarray]


def pack_arrays(kind: Format, arrays: Arrays, facts: Mapping[str, Any]) -> bytes:
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    text = json.dumps(kind.stamp() | dict(facts))
    return safetensors.numpy.save(arrays, {"facts": text, "sha256": _checksum(arrays, text)})


def save_arrays(path: Path, kind: Format, arrays: Arrays, facts: Mapping[str, Any]) -> None:
    write_bytes(path, pack_arrays(kind, arrays, facts))


def load_facts(path: Path, kind: Format) -> dict[str, Any]:
    """Quick, because the arrays are neither read nor checked."""
    with _opened(path, kind) as (_, facts):
        return facts


def load_arrays(path: Path, kind: Format) -> tuple[Arrays, dict[str, Any]]:
    with _opened(path, kind) as (file, facts):
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        metadata = file.metadata()
    if metadata.get("sha256") != _checksum(arrays, metadata["facts"]):
        raise _damaged(path, kind)
    return arrays, facts


@contextmanager
def _opened(path: Path, kind: Format) -> Iterator[tuple[Any, dict[str, Any]]]:
    if not path.is_file():
        raise InputError(f"{path} is missing or not a file")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            facts = json.loads((file.metadata() or {}).get("facts", "{}"))
            kind.check(facts, path)
            yield file, facts
    except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError, OSError):
        if not os.access(path, os.R_OK):
            raise InputError(f"cannot read {path}: Permission denied") from None
        raise _damaged(path, kind) from None


def _damaged(path: Path, kind: Format) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not a meetcuda {kind.name}; it was left as it is"
    )


def _checksum(arrays: Arrays, text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()
