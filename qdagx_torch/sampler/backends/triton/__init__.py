"""The fused CUDA backend. Only `tiles` can be imported without Triton."""
