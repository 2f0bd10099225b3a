"""The settings and priors, the spline design and the graph constraints. Private."""
