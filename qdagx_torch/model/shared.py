"""Subtract the effects of groups, and of hidden factors, from the responses.

Both are the same linear map of every response, so a linear edge keeps its strength. `group_part` and
`factor_part` return the part to subtract, (n, columns of `Dataset.y`).
"""

import math

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import chdtrc

from .._errors import InputError
from ..data.dataset import Dataset, masked
from ..data.messages import listing, warn
from ..data.profile import profile_of
from ..data.wild import stand_ins_for
from ..stats.panels import nickell_correction
from ..stats.projection import unit_columns
from ..stats.ranks import normal_scores
from ..stats.robust import robust_scores, robust_sds, row_weights
from ..stats.selection import best_predictors
from . import tuning
from .basis import fit_basis
from .factors import fit_factors

_CLOSE = 1.5  # the ratio of two eigenvalues, beyond which the larger may be a common cause's
_SCREENED = 24  # products, among which a response chooses
_FEWEST_REPEATS = 10  # with fewer rows beyond each group's first, a response may not vary in them by chance


def group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(group, columns), for codes that count from 0."""
    members = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return members @ values


def telling_columns(columns: np.ndarray, target: np.ndarray, rows: float, offered: int = 0) -> list[int]:
    """The columns of (n, k) that forward selection takes by an extended BIC, with `rows` independent rows.

    Each must lower the deviance by log(rows) + log(k). If they were screened from more, `offered` replaces k.
    """
    penalty = math.log(max(rows, 2)) + math.log(max(offered, columns.shape[1], 1))
    most = int(min(tuning.MOST_COLUMNS, max(rows / tuning.ROWS_PER_COLUMN, rows > 3)))
    table = unit_columns(np.column_stack([columns, target]))
    return best_predictors(table, columns.shape[1], most, math.sqrt(1 - math.exp(-penalty / max(rows, 1))))


def beyond_the_past(y: np.ndarray, p: int) -> np.ndarray:
    """The innovations of the first `p` columns: their residuals on the others, which hold earlier rows."""
    if y.shape[1] == p:
        return y
    y, innovations = y - y.mean(axis=0), []
    for child in range(p):
        past = y[:, child + p :: p]
        others = p + np.array(telling_columns(y[:, p:], _residual(y[:, child], past), len(y)), int)
        innovations.append(_residual(y[:, child], np.hstack([past, y[:, others]])))
    return np.transpose(innovations)


def are_replicates(data: Dataset, codes: np.ndarray) -> bool:
    """Whether the rows of a group measure one sample again, so that the graph lies between the groups.

    Taking the groups' levels out would then leave nothing but the errors of measurement. A doubtful case is
    warned of: it may as well be a cause that acts on whole groups, whose edges would be false.
    """
    (n, p), count = data.given_y.shape, codes.max() + 1
    if data.shaping.lags or min(count, n - count) < _FEWEST_REPEATS:
        return False
    copied, alike = (
        bool((pd.DataFrame(masked(values, missing)).groupby(codes).nunique().to_numpy() <= 1).all())
        for values, missing in ((data.y, data.missing_y), (data.x_numbers, data.missing_x))
    )
    if copied:
        return alike
    values = _scaled(data)[0]
    means = group_means(values, codes)
    inside = values - means[codes]
    if not are_related(means, count - 1) or are_related(inside[np.bincount(codes)[codes] > 1], n - count):
        return False
    between, within, size = _mean_squares(values, codes)
    ratio = (np.median(linalg.eigvalsh(between, within)[-min(p, count - 1) : -1]) - 1) / size
    if alike and ratio >= tuning.REPLICATES:
        return True
    if ratio > tuning.MAYBE_REPLICATES:
        warn(
            "Under groups, edges are sought within each group, but these responses are related only between "
            "groups. If a group's rows are replicates of one sample, fit their means instead."
        )
    return False


def are_related(values: np.ndarray, free: int) -> bool:
    """Whether any columns correlate: by the maximum and the sum of Fisher's z^2, for `free` + 1 rows."""
    columns = unit_columns(normal_scores(values))
    correlations = (columns.T @ columns)[np.triu_indices(values.shape[1], 1)]
    squares = np.arctanh(correlations.clip(-0.999, 0.999)) ** 2 * (free - 2)
    chances = chdtrc(1, squares.max()) * len(squares), chdtrc(len(squares), squares.sum())
    return min(chances) < tuning.FALSE_RELATION / 2


def group_part(data: Dataset, codes: np.ndarray) -> tuple[np.ndarray, float]:
    """The part to subtract, and the effective sample size of a row afterwards, from 1/2 to 1.

    This is the random-effects transformation. A row in a group of m loses 1 - 1 / sqrt(1 + m r) of the
    group's mean, where r is the variance between groups over that within. r is the largest over all linear
    combinations of the responses, so a group-level cause of many of them goes too. A covariate's effect is
    left in.
    """
    (rest, sds), m = _beyond_covariates(data, codes), np.bincount(codes)[codes, None]
    p = len(data.given_responses)
    largest, usual = _variance_ratios(beyond_the_past(rest, p), codes)
    left = (1 + m * usual) / (1 + m * largest)  # of a group's mean, in units of the variance within groups
    shared = (1 - (1 + m * largest) ** -0.5) * group_means(rest, codes)[codes]
    # Rows of small groups would be left with less spread, which the scores would take for a dependence.
    part = (rest - (rest - shared) * np.sqrt(m / (m - 1 + left))) * sds
    worth = 1 / np.mean(m * (m - 1 + left**2) / (m - 1 + left) ** 2)
    return part + _varying_part(data, data.y - part, shared[:, :p]), float(worth)


def panel_part(data: Dataset, codes: np.ndarray) -> tuple[np.ndarray, float]:
    """As `group_part` under `lags`, where random effects do not apply: a row's past holds its group's level.

    Each column loses its group's mean. That biases the lagged edges, which `nickell_correction` undoes.
    """
    (rest, sds), m = _beyond_covariates(data, codes), np.bincount(codes)[codes, None]
    p, shared = len(data.given_responses), group_means(rest, codes)[codes]
    left = rest - shared
    correction, precision = nickell_correction(left[:, :p], left[:, p:], codes, np.asarray(data.steps))
    left[:, :p] += left[:, p:] @ correction
    part = (rest - left * np.sqrt(m / (m - 1))) * sds
    return part + _varying_part(data, data.y - part, shared[:, :p]), float(precision * np.mean(1 - 1 / m))


def _beyond_covariates(data: Dataset, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centred responses in robust sds, less the covariates' effects within groups; and those sds."""
    (n, p), (scores, sds) = data.given_y.shape, _scaled(data)
    levels = pd.DataFrame(scores).groupby(codes).transform("median").to_numpy()
    # Clipped about its own level, since a far group must still lose all of that.
    clipped = levels + (scores - levels).clip(-tuning.SHARED_CLIP, tuning.SHARED_CLIP)
    clipped -= clipped.mean(axis=0)
    free, (curves, _) = n - codes.max() - 1, _curves(data.x)
    inside, moving = (values - group_means(values, codes)[codes] for values in (clipped, curves))
    if (still := inside[:, :p].std(axis=0) < 1e-9).any() and free >= _FEWEST_REPEATS:
        raise InputError(
            f"The responses {listing(data.given_responses[still])} never vary within a group of groups. "
            "Move them to x, or fit one row for each group."
        )
    wanted = [k for column in inside.T for k in telling_columns(moving, column, free)]
    chosen = pd.Series(wanted, dtype=int).value_counts().index[: free // tuning.ROWS_PER_COLUMN].to_numpy()
    return clipped - curves[:, chosen] @ np.linalg.lstsq(moving[:, chosen], inside)[0], sds


def _mean_squares(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One-way MANOVA: the (p, p) mean squares between and within groups, and the effective group size."""
    (n, p), sizes, means = values.shape, np.bincount(codes), group_means(values, codes)
    inside, free = values - means[codes], n - len(sizes)
    between, within = (means.T * sizes) @ means / (len(sizes) - 1), inside.T @ inside / free
    within += np.diag(np.diag(within) * p / free + (values.var(axis=0) + 1e-12) / free**2)
    return between, within, (n - sizes @ sizes / n) / (len(sizes) - 1)


def _variance_ratios(values: np.ndarray, codes: np.ndarray) -> tuple[float, float]:
    """The variance between groups over that within: (F - 1) / group size.

    First for the linear combination with the largest F (Roy's root), then for the median column.
    """
    between, within, size = _mean_squares(values, codes)
    second, first = np.maximum(linalg.eigvalsh(between, within)[-2:], 1)
    # One combination far ahead of the rest may be a common cause, which must end up small beside the noise.
    ratios = first * max(first / second / _CLOSE, 1), np.median(np.diag(between) / np.diag(within))
    largest, usual = (max(float(ratio) - 1, 0) / size for ratio in ratios)
    return largest, usual


def factor_part(data: Dataset, count: int | None) -> tuple[np.ndarray, int]:
    """The part to subtract, and the number of factors, which `count` may leave open.

    Each response is regressed on the factors beside its own past and covariates. Earlier rows are kept.
    """
    (n, p), (scores, sds), (curves, owners) = data.given_y.shape, _scaled(data), _curves(data.x)
    weights = row_weights(scores, tuning.SHARED_CLIP)
    centre, known = np.mean(scores * weights, axis=0), []
    clipped = scores * weights - centre
    for child in range(p):
        offered = curves[:, np.isin(owners, data.covariates_of[child] + data.adjust_for)]
        past = clipped[:, child + p :: p]
        chosen = telling_columns(offered, _residual(clipped[:, child], past), n)
        known.append(np.hstack([past, offered[:, chosen]]))

    def parts(factors: np.ndarray) -> np.ndarray:
        """(2, n, p): what the known columns explain of each response, and what the factors do."""
        found = np.empty((2, n, p))
        for child, block in enumerate(known):
            own, loadings = np.split(
                _slopes(np.hstack([block, factors]), clipped[:, child]), [block.shape[1]]
            )
            found[:, :, child] = block @ own, factors @ loadings
        return found

    factors, part = np.zeros((n, 0)), np.zeros(data.y.shape)
    # What a response's past or covariates explain is known better once the factors are.
    for _ in range(2 if any(block.size for block in known) else 1):
        found = fit_factors(clipped[:, :p] - parts(factors)[0], count)
        if not (factors := _unmeasured(found.draw, clipped, curves) if count is None else found.draw).size:
            return part, 0
    if count:
        found.warn_if_needless()
    part[:, :p] = parts(factors)[1]
    part[:, :p] += (1 / weights - 1) * (part + centre)[:, :p]  # a far row was shrunk
    part *= sds
    return part + _varying_part(data, data.y - part, factors), factors.shape[1]


def _unmeasured(factors: np.ndarray, y: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Drop any combination of factors that is mostly a response times a covariate: a hub whose edges vary."""
    for response in y.T:
        if not factors.size or not curves.size:
            break
        rest, products = (
            _residual(factors, response[:, None]),
            np.hstack([curves, curves * response[:, None]]),
        )
        chosen = products[:, sorted({k for one in rest.T for k in telling_columns(products, one, len(y))})]
        left = _residual(rest, chosen - chosen.mean(axis=0))
        shares, sums = linalg.eigh(left.T @ left, rest.T @ rest + 1e-9 * np.eye(rest.shape[1]))
        if shares[0] < 1 - tuning.MEASURED:
            factors = factors @ linalg.null_space((sums[:, :1].T @ factors.T) @ factors)
    return factors


def _varying_part(data: Dataset, y: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """The part of `y` that products of some removed causes (n, k) with the covariates explain.

    An edge that varies passes more of a cause on in some rows, so a linear adjustment leaves this behind.
    """
    part, clipped, sds = np.zeros(y.shape), _winsorised(y), robust_sds(y)
    curves = _curves(data.x.iloc[:, sorted({k for used in data.covariates_of for k in used})])[0]
    sizes = np.sqrt(np.square(curves).T @ np.square(causes)) + 1e-100
    for child in range(data.given_y.shape[1] * bool(curves.size)):
        merit = np.abs((curves.T * clipped[:, child]) @ causes) / sizes
        best = np.argpartition(-merit, min(_SCREENED, merit.size) - 1, axis=None)[:_SCREENED]
        first, second = np.divmod(np.sort(best), causes.shape[1])
        products = curves[:, first] * causes[:, second]
        products -= products.mean(axis=0)
        chosen = products[:, telling_columns(products, clipped[:, child], len(y), merit.size)]
        part[:, child] = chosen @ _slopes(chosen, clipped[:, child]) * sds[child]
    return part


def _scaled(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The responses' `robust_scores` with a stand-in for each wild value, and their robust sds."""
    y = stand_ins_for(data.y, profile_of(data).wild).put_in(data.y)
    return robust_scores(y), robust_sds(y)


def _winsorised(y: np.ndarray) -> np.ndarray:
    """The `robust_scores`, clipped and centred."""
    clipped = robust_scores(y).clip(-tuning.SHARED_CLIP, tuning.SHARED_CLIP)
    return clipped - clipped.mean(axis=0)


def _curves(x: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Centred columns (n, columns) for all the covariates, and the position in `x` of each."""
    blocks = [fit_basis(column, rank=True).columns(column) for _, column in x.items()]
    for k in np.flatnonzero(x.dtypes != "category"):
        blocks[k] = np.hstack([_winsorised(x.iloc[:, [k]].to_numpy()), blocks[k]])
    owners = np.repeat(np.arange(len(blocks)), np.array([block.shape[1] for block in blocks], int))
    return unit_columns(np.hstack([np.zeros((len(x), 0)), *blocks])), owners


def _slopes(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(columns, target)[0]


def _residual(target: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return target - columns @ _slopes(columns, target)
