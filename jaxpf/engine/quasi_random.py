"""Low-discrepancy draws that reach a model through its keys.

Sequential quasi-Monte Carlo (Gerber and Chopin 2015) orders the particles, resamples them
systematically, and moves the k-th offspring with the k-th point of a low-discrepancy set. A key
knows its particle's number k, so the model needs no change: its j-th draw is given coordinate j
of Sobol's k-th point, plus a random shift modulo 1 that the particles share. Its last bits are its own.

Each shift belongs to one key and position. So any one particle's draws are independent and uniform,
just as they were, and the likelihood stays unbiased. Only the particles together are more even.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.records import PyTree
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import OpenKey, Seed, child_seed, threefry

# Later coordinates are no more even than independent draws, for any usual number of particles.
NUM_COORDINATES = 32
# No particle has this number, so its bits are free to be the shift.
_NO_PARTICLE = np.uint32(2**32 - 1)

# How a key was made from the particle's own: the number given to each split or fold_in.
Path = tuple[int, ...]


class QuasiSeed(NamedTuple):
    """A seed whose j-th draw takes the coordinate ``offset + stride * j``. Its plain children take none."""

    first: Array
    second: Array
    offset: Array | int = 0
    stride: Array | int = 1


def part_seed(seed: Seed, number: ArrayLike, lane: Array | int = 0, lanes: Array | int = 1) -> Seed:
    """`child_seed`, which for a `QuasiSeed` keeps one in every so many of its coordinates.

    Two draws on one coordinate would lie along a diagonal, so each sub-step needs a lane of its own.
    """
    child = child_seed(seed, number)
    if not isinstance(seed, QuasiSeed):
        return child
    return QuasiSeed(child[0], child[1], seed.offset + seed.stride * lane, seed.stride * lanes)


@dataclasses.dataclass
class Ledger:
    """Which of a function's draws take a coordinate, as found while tracing it."""

    seed: QuasiSeed
    size: int
    escaped: set[Path] = dataclasses.field(default_factory=set)
    """Keys that went where they cannot be followed, such as into a loop."""
    draws: dict[tuple[Path, int], int] = dataclasses.field(default_factory=dict)
    """The order of the draws, by key and position. One that is made twice must give the same bits."""

    def has_escaped(self, path: Path) -> bool:
        """Whether this key may also be drawn from out of sight, where its bits are pseudo-random."""
        return any(path[:length] in self.escaped for length in range(len(path) + 1))

    def run(self, function: Callable[[Callable[[Array], OpenKey]], PyTree]) -> PyTree:
        """``function(key_of)``, where ``key_of(number)`` is a particle's key."""

        def key_of(number: Array) -> OpenKey:
            return _QuasiKey(self.seed[:2], number, self, ())

        result = function(key_of)
        if not any(self.has_escaped(path) for path, _ in self.draws):
            return result
        self.draws.clear()
        return function(key_of)


@dataclasses.dataclass(frozen=True)
class _QuasiKey(OpenKey):
    ledger: Ledger
    path: Path

    def closed(self) -> Array:
        self.ledger.escaped.add(self.path)
        return super().closed()

    def parts(self) -> tuple[Array, ...]:
        self.ledger.escaped.add(self.path)
        return super().parts()

    def child(self, number: ArrayLike) -> "_QuasiKey":
        if isinstance(number, int):
            path = (*self.path, number)
        else:
            self.ledger.escaped.add(path := self.path)
        return _QuasiKey(child_seed(self.seed, number), self.particle, self.ledger, path)

    def bits(self, bit_width: int, position: ArrayLike) -> Array:
        ledger = self.ledger
        if ledger.has_escaped(self.path) or not isinstance(position, int):
            return super().bits(bit_width, position)
        order = ledger.draws.setdefault((self.path, position), len(ledger.draws))
        coordinate = ledger.seed.offset + ledger.seed.stride * order
        if (coordinate if isinstance(coordinate, int) else order) >= NUM_COORDINATES:
            return super().bits(bit_width, position)
        shift, low = materialise(threefry(self.seed, _NO_PARTICLE, np.uint32(position)))
        # The bits below the points' spacing must differ between particles too: `randint` reads those alone.
        jitter = _scrambled(self.particle + low)
        word = (_sobol(self.particle, coordinate, ledger.size) + shift) ^ (jitter >> _depth(ledger.size))
        if bit_width == 64:
            even = (word.astype(jnp.uint64) << 32) | _scrambled(jitter).astype(jnp.uint64)
        else:
            even = (word >> (32 - bit_width)).astype(f"uint{bit_width}")
        if isinstance(coordinate, int):
            return even
        return jnp.where(coordinate < NUM_COORDINATES, even, super().bits(bit_width, position))


def _depth(size: int) -> int:
    """The leading bits that tell so many points apart."""
    return max((size - 1).bit_length(), 1)


def _scrambled(word: Array) -> Array:
    """One-to-one, so a uniform word stays uniform."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _sobol(number: Array, coordinate: Array | int, size: int) -> Array:
    """A point's coordinate in fixed point: the XOR of a direction for each bit of its number."""
    num_bits = _depth(size)
    directions: Array | np.ndarray
    if not isinstance(coordinate, int):
        directions = jnp.asarray(_directions(num_bits))[jnp.minimum(coordinate, NUM_COORDINATES - 1)]
        directions = materialise(directions)
    elif coordinate == 0:
        # Van der Corput's sequence, which spares most models the import of scipy.stats.
        directions = np.uint32(2**31) >> np.arange(num_bits, dtype=np.uint32)
    else:
        directions = _directions(num_bits)[coordinate]
    terms = (((number >> bit) & 1) * directions[bit] for bit in range(num_bits))
    return functools.reduce(jnp.bitwise_xor, terms)


@functools.cache
def _directions(num_bits: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, with axes (coordinate, bit)."""
    from scipy.stats import qmc

    points = qmc.Sobol(NUM_COORDINATES, scramble=False, bits=32)
    columns = []
    for bit in range(num_bits):
        # SciPy goes in Gray-code order, in which the point before each power of two is a direction.
        points.fast_forward(2 ** (bit + 1) - 1 - points.num_generated)
        columns.append(points.random(1)[0] * 2.0**32)
    return np.array(columns).T.astype(np.uint32)
