"""The work of length n: theta, the thresholded strength, and the check loss.

A child's log likelihood is -power * (n log(sigma) + sum_i psi_tau(r_i) / sigma), where the residual r is its
target less the intercept and each f(parent) * b. A function that is given a `scratch` row writes to it.
"""

from typing import NamedTuple

from ..state import MEAN, Index, Mask, Real, Row, State
from .edge import Edge, source_of, term_at, values_at
from .ops import (
    absolute,
    add_columns,
    anywhere,
    get,
    largest,
    maximum,
    ones,
    put_row,
    row,
    span,
    tile,
    tile_count,
    total,
    where,
    work_row,
    write,
    zero_tile,
)

NEVER = 3e38  # a threshold that turns an edge off


class Slopes(NamedTuple):
    """The check loss's slopes, tau / sigma and (1 - tau) / sigma."""

    up: Real
    down: Real


class Change(NamedTuple):
    residual: Row
    loss: Real  # how much it grew
    on: Mask  # whether the edge is now on for anyone


def slopes_at(s: State, chain: Index, scale: Real) -> Slopes:
    inverse = 1.0 / scale
    return Slopes(get(s.taus, chain) * inverse, get(s.tau_complements, chain) * inverse)


def current_slopes(s: State, edge: Edge) -> Slopes:
    return slopes_at(s, edge.chain, get(s.scale, edge.node))


def loss_of(slopes: Slopes, residual: Row) -> Row:
    """The check loss psi_tau(r) / sigma."""
    return maximum(residual * slopes.up, residual * -slopes.down)


def strength(theta: Row, threshold: Real) -> Row:
    """b = theta * 1(|theta| > t): the paper's equation 5."""
    return where(absolute(theta) > threshold, theta, 0.0)


def regressor(s: State, edge: Edge) -> Row:
    """f(parent). Like the child's target, it is 0 for whoever its likelihood leaves out.

    Those individuals' residuals are then 0, whatever the parameters.
    """
    source = source_of(s, edge.chain, edge.parent, edge.child)
    values = row(s, s.responses, get(s.table_starts, edge.chain) + source)
    if s.masked:
        values = _masked(s, edge, values)
    return values


def _masked(s: State, edge: Edge, values: Row) -> Row:
    mask, scratch = row(s, s.responses, s.table_rows + edge.child), work_row(s, edge.chain, edge.child, 4)
    for i in range(tile_count(s)):
        scratch = write(scratch, i, tile(values, i) * tile(mask, i))
    return scratch


def total_loss(s: State, slopes: Slopes, residual: Row) -> Real:
    loss = zero_tile(s)
    for i in range(tile_count(s)):
        loss = loss + loss_of(slopes, tile(residual, i)) * tile(ones(s), i)
    return total(loss)


def sum_of_squares(s: State, residual: Row) -> Real:
    squares = zero_tile(s)
    for i in range(tile_count(s)):
        squares = squares + tile(residual, i) * tile(residual, i)
    return total(squares)


def count_with_edge(s: State, theta: Row, threshold: Real) -> Real:
    """How many individuals have the edge."""
    count = zero_tile(s)
    for i in range(tile_count(s)):
        count = count + where(absolute(tile(theta, i)) > threshold, tile(ones(s), i), 0.0)
    return total(count)


def max_abs(s: State, theta: Row) -> Real:
    """max |theta|: the edge is on for someone if that exceeds its threshold."""
    highest = zero_tile(s)
    for i in range(tile_count(s)):
        highest = maximum(highest, absolute(tile(theta, i)))
    return largest(highest)


def constant_row(s: State, value: Real, scratch: Row) -> Row:
    for i in range(tile_count(s)):
        scratch = write(scratch, i, tile(ones(s), i) * value)
    return scratch


def theta_of(s: State, edge: Edge, block: Index, scratch: Row) -> Row:
    """theta = mu + sum_k Z_k (eta_k xi_k), from the parameters at `block`: the paper's equations 6 and 8."""
    scratch = constant_row(s, get(s.parameters, block + MEAN), scratch)
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        values = values_at(s, block, term)
        scratch = add_columns(s, scratch, term.column, term.width, values.xi * values.eta, scratch)
    return scratch


def affine(s: State, theta: Row, factor: Real, shift: Real, scratch: Row) -> Row:
    for i in range(tile_count(s)):
        scratch = write(scratch, i, tile(theta, i) * factor + tile(ones(s), i) * shift)
    return scratch


def add_to_residual(s: State, edge: Edge, theta: Row, threshold: Real, sign: Real, mask: Mask) -> None:
    """With a sign of 1 the residual is then that without the edge, and -1 undoes it."""
    if anywhere(mask):
        y, residual = regressor(s, edge), row(s, s.residual, edge.node)
        for i in range(tile_count(s)):
            part = tile(y, i) * sign * strength(tile(theta, i), threshold)
            residual = write(residual, i, tile(residual, i) + part)
        put_row(s, s.residual, edge.node, residual, mask)


def edge_loss(s: State, slopes: Slopes, edge: Edge, theta: Row, threshold: Real) -> tuple[Real, Mask]:
    """The loss with this edge, less a constant, and whether anyone has it. The residual must be without it.

    An individual's loss averages 1, so taking that off keeps the sums small, and float32 accurate.
    """
    y, rest = regressor(s, edge), row(s, s.residual, edge.node)
    loss, highest = zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        residual = tile(rest, i) - tile(y, i) * strength(tile(theta, i), threshold)
        loss = loss + maximum(residual * slopes.up - 1.0, residual * -slopes.down - 1.0)
        highest = maximum(highest, absolute(tile(theta, i)))
    return total(loss), largest(highest) > threshold


def change_edge(
    s: State,
    slopes: Slopes,
    edge: Edge,
    residual: Row,
    theta: Row,
    threshold: Real,
    shift: Real,
    new_threshold: Real,
    scratch: Row,
) -> Change:
    """What follows if an edge's threshold takes a new value, and its theta has just grown by `shift`.

    Summing each individual's change in loss, not two large losses, keeps float32 accurate. The loss is a
    multiple of the residual's size plus one of the residual itself, which takes the fewest operations.
    """
    y = regressor(s, edge)
    sizes, signed, highest = zero_tile(s), zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        proposed = tile(theta, i)
        before = tile(residual, i)
        step = tile(y, i) * (strength(proposed - shift, threshold) - strength(proposed, new_threshold))
        after = before + step
        sizes, signed = sizes + (absolute(after) - absolute(before)), signed + step
        highest = maximum(highest, absolute(proposed))
        scratch = write(scratch, i, after)
    growth = sizes * (0.5 * (slopes.up + slopes.down)) + signed * (0.5 * (slopes.up - slopes.down))
    return Change(scratch, total(growth), largest(highest) > new_threshold)
