"""Simulators, metrics and the lasso baseline. Private, but for `qdagx_torch.simulate`."""
