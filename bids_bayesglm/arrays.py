"""Type aliases for arrays, and seeded random streams."""

import zlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """A generator that depends on the seed and the purpose alone, never on the order of work."""
    keys = [zlib.crc32(str(part).encode()) for part in purpose]
    return np.random.Generator(np.random.SFC64([seed, *keys]))
