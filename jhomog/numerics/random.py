"""JAX's random keys, for NumPy as well as under a trace.

Outside a trace `jax.random` would give these keys too, but it compiles a program first, which a short fit cannot
afford. The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw), and a key is its two 32-bit words.
"""

import math
import sys

import numpy as np

from jhomog.numerics.arrays import Array, is_traced, namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def split(key: Array, count: int) -> Array:
    """Return new keys (count, 2), as `jax.random.split` makes them. Key k does not depend on `count`."""
    if is_traced(key):
        keys = sys.modules["jax"].random
        return keys.key_data(keys.split(keys.wrap_key_data(key, impl="threefry2x32"), count))
    words = [key[:1], key[1:], key[:1] ^ key[1:] ^ _PARITY]
    left, right = words[0] + np.zeros(count, np.uint32), words[1] + np.arange(count, dtype=np.uint32)
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) & 1]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + words[turn % 3], right + words[(turn + 1) % 3] + np.uint32(turn)
    return np.stack([left, right], axis=1)


def normal_and_uniform(key: Array, count: int) -> tuple[Array, Array]:
    """Return `count` standard normal numbers, and as many independent ones that are uniform on (-1, 1)."""
    xp = namespace(key)
    shares = ((split(key, 2 * count) >> 9).astype(float) + 0.5) / 2**23
    radius, angle, uniform = shares[:count, 0], shares[:count, 1], shares[count:, 0]
    return xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle), 2 * uniform - 1
