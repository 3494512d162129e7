"""A function that is called in another process on this machine.

That is a fresh interpreter that speaks over its own pipes. Unlike a `ProcessPoolExecutor`, it never
imports the user's script, its death breaks no other worker, and it ends when its parent does.
"""

import functools
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Generic, NoReturn, TypeVar

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")

# Ctrl-C reaches the whole process group, and is for the parent to handle.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)


class Worker(Generic[Argument, Answer]):
    """A process that is sent `function` once. It is started when needed, and again if it dies."""

    def __init__(
        self,
        function: Callable[[Argument], Answer],
        variables: Mapping[str, str],
        stderr: IO[bytes] | None = None,
    ) -> None:
        self._function, self._stderr = function, stderr
        self._variables = {**os.environ, **variables, "PYTHONPATH": os.pathsep.join(sys.path)}
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._is_stopped = threading.Lock(), False
        self.status: int | None = None  # with which the last process ended

    def call(self, argument: Argument) -> Answer | None:
        """None if the process died, or was stopped."""
        with self._lock:
            if self._is_stopped:
                return None
            messages = [argument] if self._process else [self._function, argument]
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._stderr,
                env=self._variables,
            )
        assert process.stdin and process.stdout
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            process.stdin.write(b"".join(map(pickle.dumps, messages)))
            process.stdin.flush()
            return pickle.load(process.stdout)
        self.close()
        return None

    def stop(self) -> None:
        """From any thread: make `call` return, now and from now on."""
        with self._lock:
            self._is_stopped = True
            if self._process is not None:
                self._process.kill()

    def close(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:  # closes the pipes and waits
                process.kill()
            self.status = process.wait()


def serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    messages: queue.SimpleQueue = queue.SimpleQueue()

    listen = functools.partial(_repeat, lambda: messages.put(pickle.load(requests)))
    threading.Thread(target=listen, daemon=True).start()
    function = messages.get()

    def answer() -> None:
        pickle.dump(function(messages.get()), answers)
        answers.flush()

    _repeat(answer)


def _repeat(step: Callable[[], None]) -> NoReturn:
    """The pipes close when the parent ends, however it ends, and then so does this process."""
    try:
        while True:
            step()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
