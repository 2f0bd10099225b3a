"""Counter-based random numbers.

A stream is a 64-bit key, and its i-th branch is the i-th output of SplitMix64 (Steele, Lea and Flood, 2014).
A move finds its stream by branching from (seed, level, chain) to the sweep, the edge and the move. So a
number depends on what it is for, never on the backend, the batch, the thread or the numbers drawn before it.

A stream's numbers come from a 32-bit hash of the key and a *slot*, which vector units compute quickly:

    x = low half of the key + slot * GOLDEN_32
    x = (x ^ x >> 16) * FIRST_MULTIPLIER_32 ^ high half of the key
    x = (x ^ x >> 15) * SECOND_MULTIPLIER_32
    x = x ^ x >> 15

The uniform is x (its top 23 bits in float32) plus a half, scaled into (0, 1). Single numbers take the first
`SLOTS` slots, and a `Vector` of numbers the next ones. The torch backend, which runs the same moves as the
others, refuses a single number beyond those.
"""

import hashlib

GOLDEN, FIRST_MULTIPLIER, SECOND_MULTIPLIER = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
GOLDEN_32, FIRST_MULTIPLIER_32, SECOND_MULTIPLIER_32 = 0x9E3779B9, 0x21F0AAAD, 0x735A2D97
SLOTS = 12


def signed(value: int, bits: int = 64) -> int:
    """The signed number with the same low bits."""
    return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)


def chain_key(seed: int, tau: float, chain: int) -> int:
    """The root stream of a chain at level `tau`."""
    name = f"{seed} {tau:.12g} {chain}"
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)
