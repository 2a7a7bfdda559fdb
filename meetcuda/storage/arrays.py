"""Named arrays and a few facts in one safetensors file, with a checksum over both."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from meetcuda.errors import InputError
from meetcuda.storage.files import write_bytes
from meetcuda.storage.formats import Format

Arrays = dict[str, np.ndarray]


def save_arrays(path: Path, kind: Format, arrays: Arrays, facts: Mapping[str, Any]) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    text = json.dumps(kind.stamp() | dict(facts))
    metadata = {"facts": text, "sha256": _checksum(arrays, text)}
    write_bytes(path, safetensors.numpy.save(arrays, metadata))


def load_arrays(path: Path, kind: Format) -> tuple[Arrays, dict[str, Any]]:
    damaged = InputError(
        f"{path} is truncated, damaged or not a meetcuda {kind.name}; it was left as it is"
    )
    if not path.is_file():
        raise InputError(f"{path} is missing or not a file")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            facts = json.loads(metadata.get("facts", "{}"))
            kind.check(facts, path)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, OSError):
        raise damaged from None
    if metadata.get("sha256") != _checksum(arrays, metadata["facts"]):
        raise damaged
    return arrays, facts


def _checksum(arrays: Arrays, text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()
