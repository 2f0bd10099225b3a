"""The first stage of a fit: it scores parent sets, samples orders of the responses, and picks one order.

`stage.py` runs the parts in turn, and `tuning.py` holds their tuning values. These words have one meaning:

    set: A child with a set of parents, also called a family.
    score: A set's penalised log likelihood ratio against the child's marginal law (`scores.py`).
    penalty, cost: What one column subtracts from a score, and the total of those.
    weighting: One draw of Bayesian bootstrap weights for the rows. Number 0 weighs them equally.
    place, position: A response's rank in an order, and a number in (0, 1) that stands for it.
    arrow, arc: A directed edge, and a pair whose order the user has fixed.
    coarse: Of a response with few distinct values, or many at a limit.
"""
