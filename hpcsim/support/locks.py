"""Locks on files, between processes on any node of a cluster."""

import errno
import fcntl
from typing import Literal


def lock(descriptor: int, wait: bool) -> Literal["locked", "busy", "unsupported"]:
    """Locks an open file until it is closed, or the process dies.

    These are POSIX locks, which GPFS, Lustre and NFS share among their nodes. `flock` is local to a node
    on GPFS. File systems without locks answer with errors of their own, such as 524 on Cray's DVS.
    """
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        return "busy" if error.errno in (errno.EAGAIN, errno.EACCES) else "unsupported"
    return "locked"
