"""Ctrl-C and SIGTERM, which end a run by an exception so that it can save what it has."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

STOPS = (KeyboardInterrupt, SystemExit)
_GRACE = 60  # seconds in which to assemble the result after SIGTERM


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C ends the block, wherever it arrives."""
    with _when_dropped(KeyboardInterrupt, lambda: _send_again(signal.SIGINT)), unmasked():
        yield


@contextmanager
def terminable() -> Iterator[None]:
    """SIGTERM raises SystemExit. A second one, or too slow an exit, ends the process at once."""
    backstop = threading.Timer(_GRACE, os._exit, [128 + signal.SIGTERM])

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if not backstop.is_alive():
            backstop.start()
        raise SystemExit(128 + signal.SIGTERM)

    def repeat() -> None:
        if backstop.is_alive():
            signal.signal(signal.SIGTERM, stop)
            _send_again(signal.SIGTERM)

    with ExitStack() as stack:
        if _in_main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        stack.callback(backstop.cancel)
        stack.enter_context(_when_dropped(SystemExit, repeat))
        yield


@contextmanager
def held() -> Iterator[None]:
    """Signals wait for the end of a short block that must not be left half done."""
    caught: list[int] = []

    def deliver() -> None:
        for number in caught:
            signal.raise_signal(number)

    with ExitStack() as stack:
        stack.callback(deliver)
        if _in_main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda which, _: caught.append(which))
        yield


@contextmanager
def unmasked() -> Iterator[None]:
    """Raise a stop in place of the error that it caused, which would pass for a fault.

    Caught unprepared, h5py raises SystemError, and `shutil.rmtree` closes a descriptor twice.
    """
    earlier = sys.exception()  # the caller may be handling a stop of its own
    try:
        yield
    except Exception as error:
        link = error.__context__
        while link is not None and link is not earlier:
            if isinstance(link, STOPS):
                raise link from None
            link = link.__context__
        raise


@contextmanager
def _when_dropped(kind: type[BaseException], repeat: Callable[[], None]) -> Iterator[None]:
    """Python drops an exception that is raised in a finaliser, and h5py has many."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is kind:
            repeat()
        else:
            usual(dropped)

    with ExitStack() as stack:
        if _in_main_thread():
            sys.unraisablehook = hook
            stack.callback(setattr, sys, "unraisablehook", usual)
        yield


def _send_again(number: signal.Signals) -> None:
    """A moment later, when the finaliser has ended."""
    threading.Timer(0.01, _thread.interrupt_main, [number]).start()


def _in_main_thread() -> bool:
    """The only one in which Python handles signals."""
    return threading.current_thread() is threading.main_thread()
