"""The state, the moves, the run loop and checkpoints. Private."""
