"""The sampler, written once. `sweep` gives the order of the moves.

As they stand, these functions are the torch backend: every variable holds one value for each *lane*, and a
lane is a (level, chain, child). The numba and Triton backends compile the same functions for one lane at a
time, each with its version of `ops`.

That asks for a plain style. A condition that differs between lanes is a mask, never an `if`;
`if anywhere(mask)` only skips work whose result no lane would use. There is no early return, and a variable
keeps its type. `0 * child + 1` and `1.0 + s.zero` give a constant the type of an index or of a real.
"""
