"""The tuning values of the tests, with what each trades.

After a change, run `benchmarks/contrasts.py` and `benchmarks/assumptions.py`, which measure size and power.
"""

import numpy as np

# Which edges are tested, and how the error rate is shared out
POSSIBLE = 0.2  # the probability from which a parent is adjusted for: less confounding, against power
EVIDENT = 4.0  # standard errors from which a mean slope alone would have selected its edge
COVARIATE_RESERVE = 0.03  # the rate's share for the other edges: their power, against the evident ones'
UNNAMED_FACTOR = 10  # on the q-value of an edge that varies with no one covariate: size, against power
CURVE_DF = 3  # charged for a curve that was fitted to the same rows: the same
LEAST_Q_OVER_P = 4  # so that many sure effects carry no weak one along: the same
EVEN_RATE = 0.1  # the q-value at which an effect has probability 1/2, and its edge counts for subtypes
PRIOR = 0.25  # that an untested edge varies

# The refit. More columns keep a test's size under misfit, and cost power.
ROWS_PER_COLUMN = 6  # in each part of a design: the intercept, the parents, their bends and their products
CURVE_Z = 2.5  # the z from which a covariate's curve enters
BEND_Z = 1.9  # the same for a parent's curve
STEP_Z = 3.5  # the same for the best step along a covariate
ACTIVE_P = 0.01  # the p-value below which a product of a parent and a covariate enters
GROUP_P = 0.3  # the same for a difference of groups; high, as one Newton step reaches only a small one
POOLED = 0.8  # the pooled variance's weight beside the sandwich: steadiness, against unequal noise
FEW_ROWS = 4  # effective rows, at which that weight is halved
SHARED = 0.1  # of a covariate's variance between groups, from which their slopes' scatter counts in full

# Where the power goes
SCORE_WEIGHTS = np.array([0.92, 0.04, 0.04])  # of the centre and the two tails
KIND_PRIOR = np.array([0.7, 0.13, 0.13, 0.03, 0.01])  # of each of `interactions.KINDS`
SIGNAL = 16.0  # the prior variance of an effect, in squared standard errors
NEGLIGIBLE = 0.025  # the sd of a slope's variation, as a share of the slope, that counts as none
LINEAR_PRIOR = 0.9  # of a linear effect, against steps and waves

# Checks of the data. A lower limit finds more, and raises more false alarms.
SKEW = 3.0  # the upper tail's length over the lower's; a lognormal with a log sd of 2/3 has this
LONG_TAIL = 10  # interquartile ranges from the median to the 5% or 95% point; Cauchy's law has 3.2
FACTOR_EACH = 2  # the least gain in BIC from a common factor, for each response
FACTOR_IN_ALL = 80  # the same for all together
FACTOR_PER_ROW = 0.015  # the same for each row of a response
SUBTYPE_Q = 0.02  # that some edge must reach before subtypes are sought, since noise can be clustered too
