"""Stop on a signal without losing work, and ask SLURM to run the job again.

This module imports nothing heavy, so that the handlers are in place before PyTorch has loaded.
"""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# sbatch scripts send SIGUSR1 and submitit sends SIGUSR2. Windows has neither.
_REQUEUE = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
_HANDLED = [*_REQUEUE, signal.SIGTERM]
# How long a signal waits for the epoch to end. SLURM kills a job 30 s after its SIGTERM.
GRACE_SECONDS = 20.0
_cleanups: list[Callable[[], None]] = []


@contextmanager
def before_abrupt_exit(cleanup: Callable[[], None]) -> Iterator[None]:
    """Call `cleanup` if a signal ends the process within the block, which skips `finally`."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def launched_as_first() -> bool:
    """Whether this is rank 0, by the variables of torchrun, Lightning's launcher or srun."""
    if "RANK" in os.environ:
        return os.environ["RANK"] == "0"
    if "LOCAL_RANK" in os.environ:
        return os.environ["LOCAL_RANK"] == os.environ.get("NODE_RANK", "0") == "0"
    return os.environ.get("SLURM_PROCID", "0") == "0"


def requeue_during_start_up() -> None:
    """Until a run takes over, SLURM's warning would kill the job for good."""
    if "SLURM_JOB_ID" in os.environ:
        Signals(first=launched_as_first()).install(_REQUEUE)


class Signals:
    """Acts on a signal at once, unless there is unsaved training, which gets time to be saved.

    Leaving at once is safe, because a run resumes after a crash at any moment.
    """

    def __init__(self, *, first: bool) -> None:
        self.first, self.received, self.training = first, 0, False
        self.writing = threading.RLock()  # held during a save, which the deadline won't cut short
        self._deadline: threading.Timer | None = None
        self._leaving = self._finished = False

    def install(self, numbers: list[signal.Signals] = _HANDLED) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                signal.signal(number, self._handle)

    @contextmanager
    def handled(self) -> Iterator[None]:
        """Replaces any other handlers, such as submitit's, for the length of the block."""
        before = {number: signal.getsignal(number) for number in _HANDLED}
        self.install()
        try:
            yield
        finally:
            if self._deadline is not None:
                self._deadline.cancel()
            for number, handler in before.items():
                if handler is not None and signal.getsignal(number) != handler:
                    signal.signal(number, handler)

    def finish(self) -> None:
        """The run is a moment from its end, so there is nothing left to requeue."""
        self._finished = True

    def leave(self, number: int) -> int:
        """Requeue the job if the signal asks for it, and give the exit status."""
        # Requeueing makes SLURM send SIGTERM, which must not start this again.
        already, self._leaving = self._leaving, True
        if self.first and not already:
            outcome = "The same command resumes the run."
            if number in _REQUEUE and "SLURM_JOB_ID" in os.environ:
                outcome = _requeue()
            # `print` isn't safe in a handler that may have interrupted another `print`.
            os.write(2, f"Stopped by {signal.Signals(number).name}. {outcome}\n".encode())
        return 128 + number

    def _handle(self, number: int, frame: object) -> None:
        if self._leaving or self._finished:
            return
        if self.received not in _REQUEUE:
            self.received = number
        if not self.first and number in _REQUEUE:
            return  # a rank that left now could take rank 0 down before it has requeued
        if not self.training:
            self._exit()
        elif self._deadline is None:
            self._deadline = threading.Timer(GRACE_SECONDS + 5 * (not self.first), self._exit)
            self._deadline.daemon = True
            self._deadline.start()

    def _exit(self) -> None:
        with self.writing:
            if not self._leaving:
                status = self.leave(self.received)
                for cleanup in _cleanups:
                    cleanup()
                # An exception could be swallowed by whichever library the signal interrupted.
                os._exit(status)


def _requeue() -> str:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        # In a session of its own, scontrol is spared the signals sent to this process group.
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60, start_new_session=True)
    except (OSError, subprocess.SubprocessError) as error:
        if getattr(error, "returncode", 0) != -signal.SIGTERM:  # the requeue's own SIGTERM
            return f"Job {job} couldn't be requeued ({error}). Submit it again to resume."
    return f"Requeued job {job}."
