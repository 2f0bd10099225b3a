"""The guide's tuning values, with what each trades. Margins and penalties are in log likelihood.

Array widths, batch sizes and numerical guards stay where they are used. After a change, run
`benchmarks/directions.py`, `benchmarks/guide.py` and `benchmarks/shapes.py`.
"""

# The rows
MOST_ROWS = 2000  # that are scored: more settle more arrows, in proportionally more time
WEIGHTINGS = 256  # of the Bayesian bootstrap: steadier probabilities, against time and memory
LEVERAGE = 8.0  # MADs, beyond which a first fit weighs a row down: robustness, against efficiency

# The model of one parent set
SCALE_COSTS = (0.0, 2.0, 3.0)  # of each `Scale`: a tie goes to the user's units, against a better fit
CURVE_SURCHARGE = 1.0  # beyond BIC, as one of many: fewer false curves, against missed ones
OTHER_LINE_PENALTY = 2.0  # for a line on another scale; low, as it mostly replaces the given line
SPREAD_SHORTLIST = 8  # columns that a spread may choose among: richer spreads, against time
MEAN_SELECTIONS = 8, 4, 2  # stepwise steps at first, once reweighted, and per Newton step: fit, against time
NEWTON_STEPS = 2  # towards the mean under the noise's estimated law: fit, against time
MEDIAN_STEPS = 4  # towards the median: the same
CLEAR_SPREAD = 10.0  # by which a spread must win to set a refit's weights; skewed noise can fake less
ROBUST_DEGREES = 8.0  # of the t law that reweights the rows: fewer resist outliers, and lose efficiency
# Stepwise steps in each scoring step of a coarse child: fit, against time.
PROBIT_SELECTIONS = (6, 2, 2, 2, 0)
PROBIT_SPREAD_SELECTIONS = (2, 1, 0)  # the same for its spread
COVARIATE_CURVES = 4  # columns of a numeric covariate: finer variation, against more tests
ROWS_PER_CURVE = 500  # that allow one more: the same
PAIR_CURVES = 12  # the same for two that act together
MANY_COVARIATES = 8  # from which an intercept may take all at once: less confounding, against power
BASIS_PENALTY = 1.25  # that each of their columns must then gain; chance gives 0.5
CENSORED_PREDICTORS = 8  # of a censored parent's latent values: accuracy, against overfitting

# The search
SETS_PER_CHILD = 120  # the budget, on average: convergence in dense graphs, against time
ROUNDS = 12  # at most, which share that budget: more spend it better, in smaller batches
SEARCHES = 6  # in each round: fewer local optima, against time
FIRST_PASSES = 4  # over the first round's random orders: better first sets, against time
BREADTH = 4  # further parents that are tried for each child: fewer missed, against the budget
LEAST_CHANCE = 0.1  # of being needed, from which a set is scored: the same
REVERSAL_CHANCE = 0.2  # given to any set that reverses an arrow, which approximations cannot judge
APPROXIMATION_ERROR = 0.15  # as a share of the gains at stake: larger scores more near misses
FADE = 0.25  # of what a new parent gains beyond its line, for each that came before: fewer rounds, or sets
FEW_NEW = 0.02  # a round that adds no larger share of sets is the last: time, against convergence
LEAST_GAIN = 0.5  # share of its penalty from which a parent is tried: time, against missed ones
WALD_MARGIN = 1.5  # the factor within which Wald's gain is trusted: larger leaves more poor fits as they are
SHORTFALL = 0.2  # the share by which a subset's score may be raised: poor fits, against failed estimates
WEAK_PARENT = 2  # penalties, up to which a gain under gaps rests on complete rows: bias, against noise

# Hidden factors
FACTOR_RESPONSES = 100  # from which they are estimated: more add little but time
EDGES_LEFT = 7 / 8  # factors that leave a larger share of edges are dropped: false ones, against faint ones
FACTOR_ROUNDS = 3  # of each search before they are compared: a fairer comparison, against time

# Orders and directions
# The share of weightings that must favour a settled arrow: fewer wrong, against fewer settled.
CONFIDENCE = 0.95
FIRMLY_JOINED = 0.7  # the probability that its pair needs: the same
# The lower bound that an arrow into a coarse response needs, since a coarse cause mimics one.
INTO_COARSE = 0.99
CROWDED_SHARE = 0.2  # of a parent's posterior in full sets, from which its arrows stay open
CLEAR_OPPOSITION = 0.8  # standard errors of a second opinion that open an arrow: caution, against power
COARSE_TRUST = 0.25  # the likelihood's weight for an isolated pair with a coarse end, where it is near chance
QUANTILE_WEIGHT = 0.6  # of the quantile score in a second opinion: larger opens more arrows, right or wrong
RANGE_WEIGHT = 3.0  # the same for the range score
STRONGEST_OPINION = 1.5  # bounds each, as both are biased: it takes both to overrule all weightings
# Of the rows, that are tried as a hidden limit: a closer fit, against time.
PILE_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65)
PILE_DENSITY = 1.3  # over the middle half's, from which one is tried: time, against missed limits
SETTLED_WEIGHT = 100.0  # of a settled arrow in the loss: it yields only to others that close a cycle with it
DECISION_STARTS = 8  # of the descent to the one order: fewer local optima, against time
MOST_LOG_ODDS = 1.5  # that a level starts from: weak edges kept, against edges where they do not act

# Shapes
CLEAR_SCALE = 6.0  # by which another scale must win: the user's units, against fit
SHAPED_EDGE = 0.15  # the probability from which an edge may get a curve: missed curves, against time
KNOTS = (2, 3, 4, 5, 7, 9, 12)  # the numbers that a spline may have: less bias, against more variance
ROWS_PER_KNOT = 10  # at least: the same
BEND_SURCHARGE = 2.0  # beyond BIC, for a first bend or another axis: false curves, against missed ones
BEND_P_VALUE = 0.005  # that a curve must also reach: the same
KNOT_PENALTY = 1.5  # for further knots; below BIC's, since intervals show their noise but not a bias
LEAST_SPREAD = 0.15  # as a share of the mean: bounded weights, against noise that vanishes
