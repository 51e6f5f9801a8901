import signal
from pathlib import Path

import hypothesis
import jax
import pytest

from tests.shards import shard_of_each

# Silent broadcasting across ranks is a likely bug in weights; the library must not need it.
jax.config.update("jax_numpy_rank_promotion", "raise")
# Simulated devices, for the tests of `mesh`. All else runs on the first.
jax.config.update("jax_num_cpu_devices", 4)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--shard", metavar="K/N", help="run one of N like parts of the tests: K modulo N")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """It comes last, so that only the tests which `-m` has kept are shared out."""
    if shard := config.getoption("--shard"):
        number, count = map(int, shard.split("/"))
        shards = list(zip(items, shard_of_each([item.path for item in items], count), strict=True))
        items[:] = [item for item, own in shards if own == number % count]
        config.hook.pytest_deselected(items=[item for item, own in shards if own != number % count])


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def quick_compiling():
    """For a file whose programs take far longer to compile than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles a program."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _stay_under_the_limit_of_memory_maps():
    """One file alone can pass Linux's usual limit of 65,530, at which compiling crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_interrupts():
    """A shell starts its background jobs with SIGINT ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
