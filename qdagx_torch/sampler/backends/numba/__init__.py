"""The fused CPU backend."""
