"""The fit and its answers. Private, but for `qdagx_torch.Fit` and `qdagx_torch.load`."""
