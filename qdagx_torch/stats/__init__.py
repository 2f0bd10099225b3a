"""Numerical parts that know nothing of this model."""
