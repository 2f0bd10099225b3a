"""Counter-based random numbers.

A stream is a 64-bit key, and its i-th key is the i-th output of SplitMix64 (Steele, Lea and Flood, 2014).
The first `SLOTS` keys give its numbers, and the later ones are its branches. A move finds its stream by
branching from (seed, level, chain) to the sweep, the edge and the move. So a number depends on what it is
for, never on the backend, the batch, the thread or the numbers drawn before it.

A slot's uniform is the top 32 bits of its key (23 in float32) plus a half, scaled into (0, 1). Its normal is
that uniform's quantile, so a slot serves as one or the other.
"""

import hashlib

GOLDEN = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB
SLOTS = 24


def signed(value: int) -> int:
    """The int64 with the same low 64 bits."""
    return (value + 2**63) % 2**64 - 2**63


def chain_key(seed: int, tau: float, chain: int) -> int:
    """The root stream of a chain at level `tau`."""
    name = f"{seed} {tau:.12g} {chain}"
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)
