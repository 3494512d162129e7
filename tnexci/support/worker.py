"""A function that is called in another process on this machine.

That is a fresh interpreter. Unlike a `ProcessPoolExecutor`, it never imports the user's script, its
death breaks no other worker, and it ends when its parent does.

It speaks over two pipes of its own. Anything may print to standard output, even before Python has
started, and on Windows a thread that waits on standard input can block the loading of libraries.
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
from contextlib import ExitStack, suppress
from typing import IO, Any, Generic, NamedTuple, NoReturn, TypeVar

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")

# Ctrl-C reaches the whole process group, and is for the parent to handle.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)


class _Child(NamedTuple):
    process: "subprocess.Popen[bytes]"
    requests: IO[bytes]
    answers: IO[bytes]


class Worker(Generic[Argument, Answer]):
    """A process that is sent `function` once. It is started when needed, and again if it dies.

    All that it prints goes to `stderr`, which is by default that of this process.
    """

    def __init__(
        self,
        function: Callable[[Argument], Answer],
        variables: Mapping[str, str],
        stderr: IO[bytes] | None = None,
    ) -> None:
        self._function, self._stderr = function, stderr
        path = [entry for entry in sys.path if isinstance(entry, str)]  # imports ignore the rest
        self._variables = {**os.environ, **variables, "PYTHONPATH": os.pathsep.join(path)}
        self._child: _Child | None = None
        self._lock, self._is_stopped = threading.Lock(), False
        self.status: int | None = None  # with which the last process ended

    def call(self, argument: Argument) -> Answer | None:
        """None if the process died, or was stopped."""
        with self._lock:
            if self._is_stopped:
                return None
            messages = [argument] if self._child else [self._function, argument]
            child = self._child = self._child or self._start()
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            child.requests.write(b"".join(map(pickle.dumps, messages)))
            child.requests.flush()
            return pickle.load(child.answers)
        self.close()
        return None

    def stop(self) -> None:
        """From any thread: make `call` return, now and from now on."""
        with self._lock:
            self._is_stopped = True
            if self._child is not None:
                self._child.process.kill()

    def close(self) -> None:
        with self._lock:
            child, self._child = self._child, None
        if child is not None:
            with suppress(OSError), child.answers, child.requests:
                child.process.kill()
            self.status = child.process.wait()

    def _start(self) -> _Child:
        log = self._stderr or sys.__stderr__ or subprocess.DEVNULL
        (their_requests, requests), (answers, their_answers) = _pipe(), _pipe()
        # Only while the child alone holds its ends does its death close the pipes.
        with their_requests, their_answers:
            ends, options = _handed_over([their_requests.fileno(), their_answers.fileno()])
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *map(str, ends)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._variables,
                **options,
            )
        return _Child(process, requests, answers)


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    """The ends to read and to write. Neither has the number of a closed standard stream."""
    with ExitStack() as stack:
        while min(ends := os.pipe()) <= 2:
            for end in ends:
                stack.callback(os.close, end)
    return os.fdopen(ends[0], "rb"), os.fdopen(ends[1], "wb")


def _handed_over(descriptors: list[int]) -> tuple[list[int], dict[str, Any]]:
    """The numbers by which a child knows these, and the options of `Popen` that pass them on."""
    if sys.platform != "win32":
        return descriptors, {"pass_fds": descriptors}
    import msvcrt

    handles = list(map(msvcrt.get_osfhandle, descriptors))
    for handle in handles:
        os.set_handle_inheritable(handle, True)
    startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles})
    return handles, {"startupinfo": startup}


def _taken_over(number: int, mode: str) -> IO[bytes]:
    if sys.platform == "win32":
        import msvcrt

        number = msvcrt.open_osfhandle(number, os.O_RDONLY if mode == "rb" else os.O_WRONLY)
    os.set_inheritable(number, False)  # a program that this one starts must not keep it open
    return os.fdopen(number, mode)


def serve() -> None:
    requests, answers = map(_taken_over, map(int, sys.argv[1:]), ("rb", "wb"))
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
