"""Ctrl-C and SIGTERM, which a scheduler sends before it kills: work is saved first.

Only the main thread can handle signals. In any other, these do nothing.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[list[int]]:
    """SIGTERM acts as Ctrl-C inside, and ends the process on the way out. A caller's own handler stays.

    Gives a list that is empty until it comes, since Python drops what a finaliser raises.
    """
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    is_unclaimed = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    try:
        with _handling([signal.SIGTERM] if is_unclaimed else [], interrupt):
            yield received
    finally:
        if received:
            _terminate()


@contextlib.contextmanager
def held(numbers: Iterable[int] = STOPS) -> Iterator[list[int]]:
    """Note these signals in a list, for `deliver`. One that comes twice will not wait."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number in received:
            raise KeyboardInterrupt
        received.append(number)

    with _handling(numbers, note):
        yield received


def deliver(received: Iterable[int]) -> None:
    """Let signals that were held have their effect."""
    for number in sorted(received, reverse=True):
        signal.raise_signal(number)


@contextlib.contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    before = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                # None is a handler from outside Python, which could not be put back.
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    before[number] = signal.signal(number, handler)
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def _terminate() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    signal.raise_signal(signal.SIGTERM)
    # A container's first process survives that.
    raise SystemExit(128 + signal.SIGTERM)
