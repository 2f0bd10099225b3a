"""The operations of `moves.ops` that all kernels share, since a variable holds one lane's value."""

from ..moves.ops import absolute, log, minimum, sqrt, where
from ..state import Index, Mask, Real, State, Vector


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


def normal_quantile(u: Vector) -> Vector:
    """AS 241 (Wichura, 1988), good to 16 digits, without its far tail: no uniform is below 1e-10.

    In the centre, and again in the tails, it is a ratio of two polynomials of degree 7 in r.
    """
    offset = u - 0.5
    r = 0.180625 - offset * offset
    low = _cubic(r, 3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946)
    high = _cubic(r, 45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227)
    central_above = low + (r * r) * (r * r) * high
    low = _cubic(r, 1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751)
    high = _cubic(r, 21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854)
    central_below = low + (r * r) * (r * r) * high
    r = sqrt(-log(minimum(u, 1.0 - u))) - 1.6
    low = _cubic(r, 1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045)
    high = _cubic(r, 1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414)
    above = low + (r * r) * (r * r) * high
    low = _cubic(r, 1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851)
    high = _cubic(r, 0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09)
    below = low + (r * r) * (r * r) * high
    central = absolute(offset) < 0.425
    above = where(central, offset * central_above, where(offset < 0.0, -above, above))
    return above / where(central, central_below, below)


def _cubic(x: Real, a: Real, b: Real, c: Real, d: Real) -> Real:
    """a + b x + c x^2 + d x^3, in pairs that a processor can work on at once."""
    return (x * b + a) + (x * x) * (x * d + c)
