"""Writes a file whole or not at all."""

import errno
import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from meetcuda.errors import InputError, StorageError, option

UNFINISHED = ".*.unfinished"
"""The pattern of a file that is being written, or whose writer was killed."""


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, a path that must not or cannot be written."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file's name")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; pass {option('overwrite', True)} to replace it")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        with tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_table_paths(path: Path, overwrite: bool) -> None:
    """Likewise for a TSV file and its sidecar."""
    if path.suffix.lower() != ".tsv":
        raise InputError(f"{path} must end in .tsv")
    for output in (path, path.with_suffix(".json")):
        check_output(output, overwrite)


def check_not_input(inputs: Iterable[Path], output: Path) -> None:
    if any(path.is_file() and path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output} is the input; choose another name for the output")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write. It takes the place of `path` once it is safely on disk."""
    destination = path.resolve()  # write through a link, not over it
    temporary = destination.with_name(UNFINISHED.replace("*", secrets.token_hex(8)))
    try:
        if destination.is_file():
            _inherit(destination, temporary)
        yield temporary
        _sync(temporary)
        temporary.replace(destination)
        # The file is in place by now, and some file systems cannot open or sync a folder.
        with suppress(OSError):
            _sync(destination.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise StorageError(f"cannot write {path}: {reason}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, f"{json.dumps(content, indent=2, ensure_ascii=False)}\n".encode())


def _inherit(old: Path, new: Path) -> None:
    """Give the new file the old one's group, owner, permissions and ACL, as far as is allowed."""
    new.touch()
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):
            os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copystat(old, new)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
