"""What the two study scripts and the benchmarks need beyond the package."""
