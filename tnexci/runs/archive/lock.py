"""One run at a time for each output, on any file system."""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from tnexci.errors import InputError
from tnexci.support import signals
from tnexci.support.diagnostics import Diagnostic, warn

LEASE = 60.0  # seconds for which a marker must go unrenewed before its holder counts as dead
_ENOTSUPP = 524  # Linux's own code, which some parallel file systems let out
_NO_FLOCK = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, _ENOTSUPP}


class RunLock:
    """The system's lock, which ends with its process, or else a marker file that is kept fresh."""

    def __init__(self, folder: Path, output: Path) -> None:
        self._file, self._marker, self._output = folder / "lock", folder / "lease", output
        # The library's own fallback is a marker that no other machine would ever break.
        self._lock: BaseFileLock = FileLock(self._file, fallback_to_soft=False)

    @property
    def is_held(self) -> bool:
        return self._lock.is_locked

    def acquire(self) -> None:
        try:
            if not self._attempt():
                raise InputError(f"another run is writing {self._output}; wait for it to end")
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            self._file.unlink(missing_ok=True)
            self._take_lease()

    def confirm(self) -> None:
        """A run that was suspended for longer than its lease may have been superseded."""
        if isinstance(self._lock, SoftFileLease) and not self._lock.is_lock_held_by_us:
            raise InputError(
                f"another run has taken over {self._output}. When it has ended, the same command "
                "continues from what both have saved"
            )

    def release(self) -> None:
        with suppress(OSError):
            self._file.unlink()
        self._lock.release()

    @signals.held()
    def _attempt(self) -> bool:
        with suppress(Timeout):
            self._lock.acquire(timeout=0)
        return self.is_held

    def _take_lease(self) -> None:
        """Watch the marker, since the clocks of two machines cannot be compared."""
        lease = SoftFileLease(self._marker, lease_duration=LEASE, heartbeat_interval=LEASE / 6)
        self._lock = lease
        if self._attempt():
            return
        owner, first, start = lease.owner, self._renewed(), time.monotonic()
        holder = f"process {owner.pid} on {owner.hostname.partition('?')[0]}" if owner else "a run"
        message = f"{holder} has locked {self._output}; waiting {LEASE:g} s for a sign of life"
        warn([Diagnostic("locked", message, RuntimeWarning)])
        while not self._attempt():
            waited = time.monotonic() - start
            if self._renewed() not in (first, None) or waited > 2 * LEASE:
                raise InputError(
                    f"another run is writing {self._output} ({holder}); wait for it to end, or "
                    f"delete {self._marker} if it has"
                )
            if waited > LEASE:  # filelock does so only where files can swap names, unlike on NFS
                lease.force_break()
            time.sleep(LEASE / 100)

    def _renewed(self) -> int | None:
        # Opening a file makes NFS ask its server, where `stat` could answer from a cache.
        with suppress(OSError), self._marker.open("rb") as stream:
            return os.fstat(stream.fileno()).st_mtime_ns
        return None
