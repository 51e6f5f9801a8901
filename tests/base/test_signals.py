import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxpf.base import signals

SCRIPT = """
import signal
from jaxpf.base.signals import termination_as_interrupt
with termination_as_interrupt():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        print("saved")
print("went on")
"""


def test_sigterm_interrupts_and_then_ends_the_process():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("saved\n", -signal.SIGTERM)


def test_a_callers_own_handler_stays():
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: seen.append(number))
    try:
        with signals.termination_as_interrupt():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [signal.SIGTERM]


def test_a_held_signal_waits_unless_it_comes_twice():
    with signals.held() as received:
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        signals.deliver(received)


def test_another_thread_is_left_alone():
    def handler_inside():
        with signals.termination_as_interrupt(), signals.held():
            return signal.getsignal(signal.SIGTERM)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_inside).result() == signal.getsignal(signal.SIGTERM)
