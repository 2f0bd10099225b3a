"""Wild values: which cells of a table are wild, and what the sampler sees in their place.

The check loss forgives a wild child, but not a wild parent: one such row can outweigh all the others.
Distance alone does not make a value wild, since heavy tails reach any distance. A gap does, if the values
inside it show no tail that could cross it; and so does a value that is too exact to be chance.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from ..stats.projection import unit_columns
from ..stats.ranks import normal_scores
from ..stats.robust import SD_PER_MAD, mad, robust_scores
from ..stats.selection import best_predictors

_FEWEST_ROWS = 10
# The chance of a false alarm in a table, for each kind of evidence, and how far out a wild value lies, in
# robust sds: alone in its row, in company, or with most of its row. Among more rows it does less harm, and
# needs more of both.
_USUAL_ROWS, _CHANCE = 300, 0.003
_ALONE, _IN_COMPANY, _WHOLE_ROW = 6.0, 5.0, 3.0
_LIGHTEST = 7  # the tail index that is assumed of any lighter tail
_SPACINGS = 30  # from which a tail's index is estimated
_GAP = 2.0  # the least ratio between the distances from the median on a gap's two sides
_NINES = re.compile(r"-9(\.9+)?|-?9+[789](\.9+)?|-?(777+|888+)")
_CODE_CHANCE = 0.02  # it is asked only of a value that stands apart too
_FEW_VALUES = 10
_HEAP = 5  # how many times further, or commoner, than the next value a code is among heaped ones
_UNRELATED = 0.35  # the largest correlation that few rows may show by chance
_PREDICTORS = 5


class Wild(NamedTuple):
    """Masks (n, p). `apart` marks far groups too large to be mishaps, which may be a real subpopulation."""

    cells: np.ndarray
    apart: np.ndarray


class StandIns(NamedTuple):
    """For each wild cell of the responses: its row, its column, and the value that takes its place."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def put_in(self, y: np.ndarray) -> np.ndarray:
        if len(self.rows):
            y = y.copy()
            y[self.rows, self.columns] = self.values
        return y


NO_STAND_INS = StandIns(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class _Rule(NamedTuple):
    """The thresholds for a table of some length.

    At most a `handful` of rows can be wild. A gap counts if its probability is below `chance`. `reach`
    multiplies the least distances from the median at which a value can be wild.
    """

    handful: int
    chance: float
    reach: float


def find_wild(values: np.ndarray, given: np.ndarray | None = None, *, by_row: bool = True) -> Wild:
    """The wild values and the far groups of a table (n, p).

    Args:
        given: The same before any transform, which would disguise a code.
        by_row: Also weigh each row against the others, which suits columns that are measured together.
    """
    given = given if given is not None and given.shape == values.shape else values
    (n, p), apart = values.shape, np.zeros(values.shape, bool)
    if n < _FEWEST_ROWS or not p:
        return Wild(apart, apart)
    scores, strictness = robust_scores(values), (n / _USUAL_ROWS) ** 0.5
    rule = _Rule(_handful(n), _CHANCE / strictness, max(strictness, 1))
    heaped = np.array([*map(_is_heaped, given.T)])
    cells = np.column_stack([code_cells(column, p, scores) for column in given.T])
    cells[_blank_rows(given) & by_row] = True
    for k, side in itertools.product(range(p), (1, -1)):
        gap = _HEAP if heaped[k] else _GAP
        few, many = _beyond_a_gap(side * scores[:, k] * ~cells[:, k], _ALONE, rule, p, gap)
        cells[:, k] |= few
        apart[:, k] |= many
    if by_row:
        counts = heaped & (given.min(axis=0) >= 0) & (scores.min(axis=0) > -_WHOLE_ROW)
        # The long upper tail of a count is judged in its own column alone.
        cells = _wild_in_their_rows(scores, ~(cells | apart | counts), cells, rule)
    cells &= 2 * cells.sum(axis=0) < n  # most of a column is not wild, but its law
    return Wild(cells, apart & ~cells)


def _wild_in_their_rows(scores: np.ndarray, judged: np.ndarray, known: np.ndarray, rule: _Rule) -> np.ndarray:
    """The `known` wild cells, and those of the `judged` that their rows give away."""
    sizes, cells = np.abs(scores) * judged, known.copy()
    # A row is measured by its median size, its second largest and its largest.
    ranked = np.sort(sizes, axis=1)[:, ::-1]
    for place, least in {sizes.shape[1] // 2: _WHOLE_ROW, 1: _IN_COMPANY, 0: _ALONE}.items():
        rows = _beyond_a_gap(ranked[:, place], least * rule.reach, rule)[0]
        cells[rows] |= sizes[rows] >= ranked[rows, place, None]
    cells |= _coincidences(scores * (judged & ~cells), rule)
    # With a parent's wild value gone, its children's would seem to explain each other.
    tainted = cells.any(axis=1)
    usual = np.abs(scores[~tainted]).max(axis=0, initial=_WHOLE_ROW)
    cells[tainted] |= sizes[tainted] > usual * (1 if tainted.sum() <= rule.handful else _GAP)
    return cells


def _beyond_a_gap(
    sizes: np.ndarray, least: float, rule: _Rule, tests: int = 1, gap: float = _GAP
) -> tuple[np.ndarray, ...]:
    """Masks of the sizes beyond the innermost gap that cuts off a handful, and one that cuts off more.

    In a Pareto tail of any index, k log(size_k / size_k+1) are independent exponentials with one mean
    (Renyi's representation). So one of them, over the sum of the next m, exceeds r with the probability
    (1 + r)^-m. With 1 added to the sizes, that nearly holds for all of Student's t(3), not only its tail.
    """
    top = np.sort(sizes[sizes > 0])[::-1]
    spacings = np.arange(1, len(top)) * -np.diff(np.log1p(top))
    bars = [np.inf, np.inf]
    for k in (1 + np.flatnonzero((top[:-1] >= least) & (top[:-1] >= gap * top[1:]))).tolist():
        if (m := min(_SPACINGS, (len(top) - k) // 2)) >= 3 and 2 * k < len(sizes):
            ratio = spacings[k - 1] / max(spacings[k : k + m].sum(), m / _LIGHTEST)
            if tests * k**2 * (1 + ratio) ** -m < rule.chance:
                bars[int(k > rule.handful)] = top[k - 1]
    return tuple(sizes >= bar for bar in bars)


def _coincidences(scores: np.ndarray, rule: _Rule) -> np.ndarray:
    """The cells that are far out in one row of two columns which no other row relates.

    Each alone might belong to its column's tail. A real edge would carry a shock from one to the other, but
    it would also show in the other rows.
    """
    (n, p), sizes, found = scores.shape, np.abs(scores), np.zeros(scores.shape, bool)
    handful, m = rule.handful, min(_SPACINGS, (n - rule.handful) // 2)
    inner = np.sort(sizes, axis=0)[::-1][handful : handful + m + 1]
    weight = np.maximum((handful + np.arange(1, m + 1)) @ -np.diff(np.log1p(inner), axis=0), m / _LIGHTEST)
    bars = np.maximum(_IN_COMPANY * rule.reach, _GAP * inner[0])
    for row in np.flatnonzero((sizes >= bars).sum(axis=1) > 1).tolist():
        high = np.flatnonzero(sizes[row] > np.minimum(inner[0], _WHOLE_ROW))
        beyond = (np.log1p(sizes[row, high]) - np.log1p(inner[0, high])).clip(0)
        tails = np.where(sizes[row, high] >= bars[high], (1 + beyond / weight[high]) ** -m, np.inf)
        unlikely = np.outer(tails, tails) * (handful + 1) ** 2 / n * p * (p - 1) / 2 < rule.chance
        # An edge whose sign differs between individuals relates only the sizes.
        others = scores[:, high] * (sizes[:, high] < bars[high])
        related = np.max(
            [np.abs(unit.T @ unit) for unit in map(unit_columns, (others, np.abs(others)))], axis=0
        )
        shock = connected_components(related > min(2.5 / n**0.5, _UNRELATED), directed=False)[1]
        found[row, high] = (unlikely & (shock != shock[:, None])).any(axis=1)
    return found


def is_code(value: float) -> bool:
    """Whether surveys and instruments write this number for a missing value."""
    return value == -1 or bool(_NINES.fullmatch(f"{value:.7g}"))


def code_cells(values: np.ndarray, tests: int, scores: np.ndarray | None = None) -> np.ndarray:
    """(n,): the cells of a column that hold a code for a missing value, mostly at one of its ends.

    One of the three outermost values is a code if a gap parts it from the rest, and it is negative where
    the rest are not, or too exact for chance: each repeat of it, and its being a usual code, has a
    probability of about the column's resolution over its distance from the median.

    Args:
        tests: How many columns are searched.
        scores: The table's `robust_scores`. With them, any value that is too exact for chance is a code.
    """
    n, (distinct, counts) = len(values), np.unique(values, return_counts=True)
    heaped, ranked = _is_heaped(values), np.sort(counts)
    # -999 again and again among measurements is no measurement, even within their range.
    tallest = distinct[counts.argmax()]
    piled = len(distinct) > _FEW_VALUES and ranked[-1] >= _HEAP * ranked[-2] and tallest <= -99
    found = (values == tallest) & (piled and is_code(tallest))
    for side in (1, -1):
        distinct, counts, family = distinct[::side], counts[::side], []
        # Codes come in families, such as -999 and -998, and only the innermost has a gap beside it.
        for place, value in enumerate(distinct[:-2][:3]):
            nines = is_code(value) and value != -1
            coincidences = counts[place] - 1 + (is_code(value) or value == 0)
            if not coincidences or (2 * counts[: place + 1].sum() >= n and not (nines and abs(value) > 90)):
                continue
            family.append(value)
            rows, rest = np.isin(values, family), values[side * values > side * value]
            gap, step = abs(distinct[place + 1] - value), np.abs(np.diff(distinct[place + 1 :])).min()
            middle = np.median(rest)
            spread = SD_PER_MAD * mad(rest - middle)
            exact = min(step / abs(value - middle), 1) ** coincidences < _CODE_CHANCE / tests
            impossible = value < 0 <= rest.min() and is_code(value)
            if gap < 3 * step or not (impossible or (exact and gap > 1.5 * spread)):
                continue
            if nines or impossible:
                found |= rows
            elif scores is not None and not (
                heaped and value and gap < _HEAP * abs(distinct[place + 1] - middle)
            ):
                # A common value among a few others is a dose or a class.
                stray = gap > 4 * spread and len(distinct) > _FEW_VALUES and not _is_real_event(scores[rows])
                found |= rows & (stray or rows.sum() <= _handful(n))
    return found


def _is_heaped(values: np.ndarray) -> bool:
    """Whether most values are ties, as in self-reports, whose round numbers lie ever further apart."""
    return 2 * len(np.unique(values)) < len(values)


def _handful(n: int) -> int:
    return min(max(5, n // 50), n // 5)


def _is_real_event(scores: np.ndarray) -> bool:
    """Whether some column is far out in these rows, with values that differ, as no code's would."""
    return bool(((np.abs(np.median(scores, axis=0)) > _WHOLE_ROW) & (np.ptp(scores, axis=0) > 0)).any())


def _blank_rows(values: np.ndarray) -> np.ndarray:
    """(n,): rows of nothing but zeros, where zeros are otherwise too rare for that."""
    blank = ~values.any(axis=1)
    shares = (np.sum(values[~blank] == 0, axis=0) + 1) / len(values)
    return blank & (shares.max() < 0.1) & (min(len(values) * shares.prod(), 1) ** blank.sum() < _CHANCE)


def wild_newcomers(fitted: np.ndarray, new: np.ndarray) -> np.ndarray:
    """As `new`: the values that would be wild in their column of `fitted`. Either may hold NaN.

    An experiment is no mishap: there many rows lie far out, or other responses of the row do too.
    """
    middle, cells = np.nanmedian(fitted, axis=0), np.zeros(new.shape, bool)
    far = np.abs(new - middle) > _GAP * np.nanmax(np.abs(fitted - middle), axis=0)
    lone = (far.sum(axis=0) <= _handful(_USUAL_ROWS + len(new))) & (far.sum(axis=1, keepdims=True) == 1)
    for row, k in np.argwhere(far & lone).tolist():
        column = np.r_[fitted[~np.isnan(fitted[:, k]), k], new[row, k]]
        cells[row, k] = find_wild(column[:, None], by_row=False).cells[-1, 0]
    return cells


def stand_ins_for(y: np.ndarray, cells: np.ndarray) -> StandIns:
    """A replacement for each wild value, drawn from its column given the row under a normal copula.

    A constant would pile up, and flatten the edges into its column.
    """
    if not cells.any():
        return NO_STAND_INS
    scores, rng, filled = normal_scores(np.where(cells, np.nan, y)), np.random.default_rng(0), y.copy()
    for k in np.flatnonzero(cells.any(axis=0)).tolist():
        seen, count = ~cells[:, k], cells[:, k].sum()
        clear = np.sqrt((np.log(seen.sum()) + 2 * np.log(y.shape[1])) / seen.sum())  # beyond chance
        others = scores[:, best_predictors(unit_columns(scores[seen]), k, _PREDICTORS, clear)]
        fitted = others @ np.linalg.lstsq(others[seen], scores[seen, k])[0]
        drawn = fitted[~seen] + rng.choice((scores[:, k] - fitted)[seen], count, replace=False)
        filled[~seen, k] = np.quantile(y[seen, k], ndtr(drawn), method="nearest")
    rows, columns = np.nonzero(cells)
    return StandIns(rows, columns, filled[cells])
