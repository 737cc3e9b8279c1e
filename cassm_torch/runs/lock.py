"""Keep other processes out of a run's folder, with or without the file system's locks."""

import errno
import json
import logging
import os
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from cassm_torch.errors import InputError
from cassm_torch.runs.signals import before_abrupt_exit

logger = logging.getLogger(__name__)

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
RENEW_SECONDS = 1.0
LAPSE_SECONDS = 20.0  # allows for a busy file server, and for NFS's caches


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. However this process ends, the next one can take it."""
    is_new = not folder.exists()
    try:
        with ExitStack() as held:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                lock = FileLock(folder / ".lock", timeout=0) if _has_locks(folder) else None
                held.enter_context(lock or _lease(folder / ".lease"))
            except Timeout:
                is_new = False
                raise InputError(
                    f"Another process is training in {folder}. Wait for it, or choose another "
                    "output_dir."
                ) from None
            except OSError as error:
                raise InputError(
                    f"Can't write in {folder}: {error.strerror}. Choose another output_dir."
                ) from error
            yield
    finally:
        # A run that was refused before it began leaves nothing.
        with suppress(OSError):
            if is_new and {path.name for path in folder.iterdir()} <= {".lock"}:
                (folder / ".lock").unlink(missing_ok=True)
                folder.rmdir()


def _has_locks(folder: Path) -> bool:
    """Lustre may be mounted without `flock`, and NFS may have no lock daemon."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _NO_LOCKS:
                return False
            raise
    return True


@contextmanager
def _lease(path: Path) -> Iterator[None]:
    """A file that its holder keeps rewriting. One that stops changing has lost its holder.

    Nothing compares two machines' clocks.
    """
    mine = json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex})
    while not _create(path, mine):
        if _is_renewed(path):
            raise Timeout(str(path))
    done = threading.Event()

    def renew() -> None:
        beat = 0
        while not done.wait(RENEW_SECONDS):
            beat += 1
            with suppress(OSError), path.open("r+", encoding="utf-8") as file:
                if (holder := file.readline().strip()) and holder != mine:
                    # This process stood still for so long that another took its place.
                    os.write(2, f"Another process has taken over {path.parent}.\n".encode())
                    os._exit(1)
                file.seek(0)
                file.write(f"{mine}\n{beat}")

    def release() -> None:
        done.set()
        with suppress(OSError):
            if _content(path).startswith(mine):
                path.unlink()

    threading.Thread(target=renew, daemon=True).start()
    try:
        with before_abrupt_exit(release):
            yield
    finally:
        release()


def _create(path: Path, holder: str) -> bool:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{holder}\n")
    except FileExistsError:
        return False
    return True


def _content(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except FileNotFoundError:
        return ""


def _is_renewed(path: Path) -> bool:
    """Watch a lease, and remove it if its holder is gone."""
    before = _content(path)
    if not _died_here(before):
        logger.info(f"Waiting up to {LAPSE_SECONDS:g} s to see if {path.parent} is still in use.")
        deadline = time.monotonic() + LAPSE_SECONDS
        while time.monotonic() < deadline and path.exists() and _content(path) == before:
            time.sleep(RENEW_SECONDS / 4)
    if (now := _content(path)) != before:
        return bool(now)
    path.unlink(missing_ok=True)
    return False


def _died_here(lease: str) -> bool:
    try:
        holder = json.loads(lease.partition("\n")[0])
        return holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])
    except (ValueError, LookupError, TypeError):
        return False
