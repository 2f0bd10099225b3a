"""The Markov chain of the levels. Private. `batch.Batch` is the way in."""
