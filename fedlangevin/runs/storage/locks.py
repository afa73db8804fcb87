"""Locks that the operating system frees when the process ends, however it ends."""

import errno
import logging
from pathlib import Path

import filelock

log = logging.getLogger(__name__)

_UNSUPPORTED = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS}


class Lock:
    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, filelock.FileLock(path)

    def acquire(self, seconds: float = 0) -> bool:
        """Whether the work may begin: some network file systems have no locks to wait for."""
        try:
            self._lock.acquire(timeout=seconds)
        except filelock.Timeout:
            return False
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            log.warning(
                "The file system of %s has no locks. Make sure that no other job writes there.",
                self.path.parent,
            )
        return True

    def release(self) -> None:
        self._lock.release()
