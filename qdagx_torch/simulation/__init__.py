"""The fitted model run forwards: predictions, samples and effects."""
