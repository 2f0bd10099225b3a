"""Tests of differences, and checks of the data."""
