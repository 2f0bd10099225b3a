"""The operations of `moves.ops` that all kernels share, since a variable holds one lane's value."""

from ..moves.ops import where
from ..state import Index, Mask, State


def anywhere(mask: Mask) -> Mask:
    return mask


def remaining(mask: Mask) -> Mask:
    return mask


def span(count: Index, most: Index) -> Index:
    return count


def scan_start(start: Index, first: Index) -> Index:
    return first


def scanning(at: Index, stop: Index, found: Index) -> Mask:
    return (at < stop) & (found == stop)


def scanned(s: State, at: Index, stop: Index) -> tuple[Index, Index]:
    return at, at + 1


def earliest(step: Index, mask: Mask, stop: Index) -> Index:
    return where(mask, step, stop)
