"""Advisory locks, where the file system has them."""

import errno
import fcntl
from typing import IO


def held_elsewhere(file: IO[bytes], *, exclusive: bool) -> bool:
    """Lock an open file until it is closed, or say that another process stands in the way.

    Some cluster file systems have no locks. There, nothing is locked and nothing is in the way.
    """
    try:
        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EWOULDBLOCK, errno.EACCES)
    return False
