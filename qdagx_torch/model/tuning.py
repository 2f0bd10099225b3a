"""The tuning values of the checks that find dependence in the data, and of the model's allowances for it.

Each says what it trades. The priors are in `settings.py`. Whatever defines a stored fit's columns, such as
the bases and the knots of the scales, is no tuning value and stays with its code. After a change, run
`benchmarks/assumptions.py` and `benchmarks/options.py`.
"""

# Far values, in robust sds. A lower limit resists outliers, and loses efficiency under long tails.
HUBER = 2.0  # of a residual, beyond which its pull is constant
LEVERAGE = 4.0  # of a regressor, beyond which its row is weighed down
CHECK_CLIP = 6  # in the checks of the data
SHARED_CLIP = 8.0  # in the estimates of groups' levels and of factors
SCALE_CLIP = 10.0  # in a response's centre and scale

# Dependent rows. A lower limit finds fainter dependence, and raises more false alarms.
FEWEST_ROWS = 20  # below which nothing is checked
CHECKED_ROWS = 2000  # of the checks that compare rows or columns in pairs: power, against time
FALSE_ALARM = 0.002  # the size of each test
SERIAL = 0.2  # the least autocorrelation of a response that matters
POOLED_SERIAL = 0.08  # the same for its mean over the responses
TREND = 4.0  # standard errors of a trend, which even a random walk seldom reaches
VOLATILE = 0.12  # the least correlation of a residual's size with the earlier sizes
SPELL = 0.9  # the decay of those sizes' weights from row to row: long spells, against short ones
TWIN = 0.65  # a twin is this much nearer than a smooth law's nearest row: higher finds noisier replicates
CLOSED = 0.7  # the least number of clusters of twins, over what their size implies: lower admits slow series
# Of the means over earlier rows that are tried: from an autoregression to a slow drift.
DECAYS = (0.0, 0.5, 0.8, 0.95)
MOST_MEANS = 3  # that are allowed for: richer dependence, against the time of every score
FALSE_CUT = 0.01  # the chance of cutting a batch in two, against that of merging two

# Groups and conditions
REPLICATES = 5.0  # the variance between groups over that within, from which their rows are merged
MAYBE_REPLICATES = 0.5  # the same ratio, from which the user is warned
FALSE_RELATION = 0.01  # the size of the test that responses are related
MOST_COLUMNS = 20  # of covariates, for one response: less confounding, against overfitting
ROWS_PER_COLUMN = 10  # at least: the same
LEAST_SHIFT = 0.2  # in sds of the noise, for a shift of an untargeted response to count
SHIFT_ERRORS = 3.0  # standard errors beyond that: fewer false alarms, against power
MOST_STRAYS = 0.15  # the share of such shifts that a curve or a missed edge may explain

# Hidden factors
MOST_FACTORS = 10  # that "auto" finds: less confounding, against time and lost edges
FACTOR_MARGIN = 5.0  # in BIC, for each: graphs are found greedily, so a smaller gain may be luck
FACTOR_DOUBT = 0.4  # the share of its penalty by which a requested one may fall short without a warning
# In log(n), by turns; the first is low, since fitted factors hide part of an edge.
EDGE_PENALTIES = (1.0, 1.5)
RANK_PENALTIES = (1.0, 1.4)  # of the convex fits that start the search: fewer local optima, against time
# A factor is taken for a response that measures it with this signal-to-noise ratio, and with this share of
# all the responses': a hub keeps its edges, against a true factor that one response measures well.
HUB_SIGNAL, HUB_SHARE = 3.5, 0.4
MEASURED = 0.4  # the share of a factor that measured columns must explain, for it to be dropped

# Derived columns. A looser limit finds noisier copies, and may take a strong edge for one.
COPY = 0.997  # the rank correlation of a copy
COPY_WITH_SLIPS = 0.999  # the same without the few rows that differ most
SUM = 1e-4  # the share of a total's variance that its parts may leave

# First imputations
MOST_PREDICTORS = 12  # of a missing value: accuracy, against overfitting
ROWS_PER_PREDICTOR = 10  # at least: the same
TRIMMED = 0.02  # the share of each tail that is never drawn: no false outliers, against thinner tails
