"""The work of length n: theta, the thresholded strength, and the loss."""

from typing import NamedTuple

from ..state import ETA, LEVEL_SIZE, LOWER, MEAN, UPPER, XI, Index, Mask, Real, Row, State
from .edge import Edge, Term, term_at
from .ops import (
    absolute,
    get,
    largest,
    maximum,
    ones,
    row,
    span,
    tile,
    tile_count,
    total,
    where,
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
    theta: Row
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


def add_column(s: State, theta: Row, coefficient: Real, column: Index, room: Row) -> Row:
    values = row(s, s.columns, column)
    for i in range(tile_count(s)):
        room = write(room, i, tile(theta, i) + tile(values, i) * coefficient)
    return room


def theta_of(s: State, edge: Edge, block: Index, room: Row) -> Row:
    """theta = mu + sum_k Z_k (eta_k xi_k), from the parameters at `block`: the paper's equations 6 and 8."""
    mean = get(s.parameters, block + MEAN)
    for i in range(tile_count(s)):
        room = write(room, i, tile(ones(s), i) * mean)
    for number in range(span(edge.terms, edge.most_terms)):
        term = term_at(s, edge, number)
        eta = get(s.parameters, block + term.record + ETA)
        xi, width = block + term.record + XI, span(term.width, s.widest)
        if width % 2 == 1:
            room = add_column(s, room, _coefficient(s, term, eta, xi, 0), term.column, room)
        for pair in range(width // 2):  # two columns to a pass, since a long theta falls out of the cache
            k = width % 2 + 2 * pair
            a, b = _coefficient(s, term, eta, xi, k), _coefficient(s, term, eta, xi, k + 1)
            first, second = row(s, s.columns, term.column + k), row(s, s.columns, term.column + k + 1)
            for i in range(tile_count(s)):
                room = write(room, i, tile(room, i) + tile(first, i) * a + tile(second, i) * b)
    return room


def _coefficient(s: State, term: Term, eta: Real, xi: Index, k: Index) -> Real:
    return where(k < term.width, eta * get(s.parameters, xi + k), 0.0)


def change_edge(
    s: State,
    noise: Noise,
    parent: Index,
    residual: Row,
    theta: Row,
    threshold: Real,
    new_theta: Row,
    shift: Real,
    new_threshold: Real,
    residual_room: Row,
    theta_room: Row,
) -> Change:
    """What follows if an edge's theta becomes `new_theta + shift` and its threshold `new_threshold`.

    Summing each individual's change in loss, not two large losses, keeps float32 accurate.
    """
    y = row(s, s.responses, parent)
    growth, peak = zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        proposed = tile(new_theta, i) + tile(ones(s), i) * shift
        before = tile(residual, i)
        after = before + tile(y, i) * (
            strength(tile(theta, i), threshold) - strength(proposed, new_threshold)
        )
        growth = growth + (loss_of(noise, after) - loss_of(noise, before))
        peak = maximum(peak, absolute(proposed))
        residual_room = write(residual_room, i, after)
        theta_room = write(theta_room, i, proposed)
    return Change(residual_room, theta_room, total(growth), largest(peak) > new_threshold)
