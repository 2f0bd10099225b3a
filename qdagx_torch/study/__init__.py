"""Simulators and metrics. Private, but for `qdagx_torch.simulate`."""
