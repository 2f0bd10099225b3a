"""The work of length n: theta, the thresholded strength, and the loss."""

from typing import NamedTuple

from ..state import LEVEL_SIZE, LOWER, MEAN, OWN_RESPONSES, OWN_SIZE, UPPER, Index, Mask, Real, Row, State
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


class Noise(NamedTuple):
    """The check loss's slopes, tau / sigma and (1 - tau) / sigma."""

    up: Real
    down: Real


class Change(NamedTuple):
    residual: Row
    loss: Real  # how much it grew
    on: Mask  # whether the edge is now on for anyone


def noise_of(s: State, chain: Index, scale: Real) -> Noise:
    level, inverse = chain * LEVEL_SIZE, 1.0 / scale
    return Noise(get(s.levels, level + UPPER) * inverse, get(s.levels, level + LOWER) * inverse)


def current_noise(s: State, edge: Edge) -> Noise:
    return noise_of(s, edge.chain, get(s.scale, edge.node))


def loss_of(noise: Noise, residual: Row) -> Row:
    """The check loss psi_tau(r) / sigma."""
    return maximum(residual * noise.up, residual * -noise.down)


def strength(theta: Row, threshold: Real) -> Row:
    """b = theta * 1(|theta| > t): the paper's equation 5."""
    return where(absolute(theta) > threshold, theta, 0.0)


def regressor(s: State, edge: Edge) -> Row:
    """f(parent). Like the child's own values, it is 0 for whoever its likelihood leaves out.

    Those individuals' residuals are then 0, whatever the parameters.
    """
    table = get(s.own_tables, OWN_SIZE * edge.chain + OWN_RESPONSES)
    values = row(s, s.responses, table + source_of(s, edge.chain, edge.parent, edge.child))
    if s.masked:
        values = _masked(s, edge, values)
    return values


def _masked(s: State, edge: Edge, values: Row) -> Row:
    mask, room = row(s, s.responses, s.table_rows + edge.child), work_row(s, edge.chain, edge.child, 4)
    for i in range(tile_count(s)):
        room = write(room, i, tile(values, i) * tile(mask, i))
    return room


def total_loss(s: State, noise: Noise, residual: Row) -> Real:
    loss = zero_tile(s)
    for i in range(tile_count(s)):
        loss = loss + loss_of(noise, tile(residual, i)) * tile(ones(s), i)
    return total(loss)


def sum_of_squares(s: State, residual: Row) -> Real:
    squares = zero_tile(s)
    for i in range(tile_count(s)):
        squares = squares + tile(residual, i) * tile(residual, i)
    return total(squares)


def holders(s: State, theta: Row, threshold: Real) -> Real:
    """How many individuals have the edge."""
    count = zero_tile(s)
    for i in range(tile_count(s)):
        count = count + where(absolute(tile(theta, i)) > threshold, tile(ones(s), i), 0.0)
    return total(count)


def peak(s: State, theta: Row) -> Real:
    highest = zero_tile(s)
    for i in range(tile_count(s)):
        highest = maximum(highest, absolute(tile(theta, i)))
    return largest(highest)


def constant_row(s: State, value: Real, room: Row) -> Row:
    for i in range(tile_count(s)):
        room = write(room, i, tile(ones(s), i) * value)
    return room


def theta_of(s: State, edge: Edge, block: Index, room: Row) -> Row:
    """theta = mu + sum_k Z_k (eta_k xi_k), from the parameters at `block`: the paper's equations 6 and 8."""
    room = constant_row(s, get(s.parameters, block + MEAN), room)
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        values = values_at(s, block, term)
        room = add_columns(s, room, term.column, term.width, values.xi * values.eta, room)
    return room


def affine(s: State, theta: Row, factor: Real, shift: Real, room: Row) -> Row:
    for i in range(tile_count(s)):
        room = write(room, i, tile(theta, i) * factor + tile(ones(s), i) * shift)
    return room


def add_to_residual(s: State, edge: Edge, theta: Row, threshold: Real, sign: Real, mask: Mask) -> None:
    """With a sign of 1 the residual is then that without the edge, and -1 undoes it."""
    if anywhere(mask):
        y, residual = regressor(s, edge), row(s, s.residual, edge.node)
        for i in range(tile_count(s)):
            part = tile(y, i) * sign * strength(tile(theta, i), threshold)
            residual = write(residual, i, tile(residual, i) + part)
        put_row(s, s.residual, edge.node, residual, mask)


def edge_loss(s: State, noise: Noise, edge: Edge, theta: Row, threshold: Real) -> tuple[Real, Mask]:
    """The loss with this edge, less a constant, and whether anyone has it. The residual must be without it.

    An individual's loss averages 1, so taking that off keeps the sums small, and float32 accurate.
    """
    y, rest = regressor(s, edge), row(s, s.residual, edge.node)
    loss, highest = zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        residual = tile(rest, i) - tile(y, i) * strength(tile(theta, i), threshold)
        loss = loss + maximum(residual * noise.up - 1.0, residual * -noise.down - 1.0)
        highest = maximum(highest, absolute(tile(theta, i)))
    return total(loss), largest(highest) > threshold


def change_edge(
    s: State,
    noise: Noise,
    edge: Edge,
    residual: Row,
    theta: Row,
    threshold: Real,
    shift: Real,
    new_threshold: Real,
    room: Row,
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
        room = write(room, i, after)
    growth = sizes * (0.5 * (noise.up + noise.down)) + signed * (0.5 * (noise.up - noise.down))
    return Change(room, total(growth), largest(highest) > new_threshold)
