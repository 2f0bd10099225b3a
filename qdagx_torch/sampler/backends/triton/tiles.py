"""How the Triton kernel cuts a row into tiles. The memory estimate needs this without importing Triton."""

LARGEST_TILE = 1024
_SMALLEST_TILE = 64  # so that small problems share a kernel


def gpu_tile(n: int) -> int:
    return min(max(_SMALLEST_TILE, 1 << (n - 1).bit_length()), LARGEST_TILE)
