"""A lock between processes is freed by its holder's death, on any file system."""

import errno
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease

NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
LEASE_SECONDS = 30.0


@contextmanager
def holding(file: Path, wait: bool) -> Iterator[None]:
    """Raise filelock's `Timeout` if another process holds it, unless told to wait.

    Without flock, filelock's own fallback is a marker that a dead job on another node would hold
    for ever. A lease is renewed by its holder, so it lapses, but only watching it shows that.
    """
    lock: AbstractContextManager[object]
    try:
        lock = FileLock(file, fallback_to_soft=False).acquire(blocking=wait)
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
        lease = SoftFileLease(file.with_name(f"{file.name}.lease"), lease_duration=LEASE_SECONDS)
        lock = lease.acquire(timeout=-1 if wait else 1.2 * LEASE_SECONDS)
    with lock:
        yield
