"""Fits and checkpoints on disk. Private. Nothing here imports torch or numba."""
