"""The normal quantile function for the compiled backends; torch has its own.

This is algorithm AS 241 (Wichura, 1988), good to 16 digits, without its far tail: no uniform is below 1e-10.
"""

from ..moves.ops import absolute, anywhere, log, minimum, sqrt, where
from ..state import Real


def normal_quantile(chance: Real) -> Real:
    offset = chance - 0.5
    if anywhere(absolute(offset) <= 0.425):
        r = 0.180625 - offset * offset
        above = _polynomial(
            r, 3.3871328727963666080, 1.3314166789178437745e2, 1.9715909503065514427e3, 1.3731693765509461125e4,
            4.5921953931549871457e4, 6.7265770927008700853e4, 3.3430575583588128105e4, 2.5090809287301226727e3,
        )  # fmt: skip
        below = _polynomial(
            r, 1.0, 4.2313330701600911252e1, 6.8718700749205790830e2, 5.3941960214247511077e3,
            2.1213794301586595867e4, 3.9307895800092710610e4, 2.8729085735721942674e4, 5.2264952788528545610e3,
        )  # fmt: skip
        quantile = offset * above / below
    else:
        r = sqrt(-log(minimum(chance, 1.0 - chance))) - 1.6
        above = _polynomial(
            r, 1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550, 3.64784832476320460504,
            1.27045825245236838258, 2.41780725177450611770e-1, 2.27238449892691845833e-2, 7.7454501427834140764e-4,
        )  # fmt: skip
        below = _polynomial(
            r, 1.0, 2.05319162663775882187, 1.67638483018380384940, 6.89767334985100004550e-1,
            1.4810397642748007459e-1, 1.51986665636164571966e-2, 5.475938084995344946e-4, 1.05075007164441684324e-9,
        )  # fmt: skip
        quantile = where(offset < 0, -above, above) / below
    return quantile


def _polynomial(x: Real, a: Real, b: Real, c: Real, d: Real, e: Real, f: Real, g: Real, h: Real) -> Real:
    """a + b x + ... + h x^7, in pairs that a processor can work on at once."""
    square = x * x
    return (x * b + a) + square * (x * d + c) + square * square * ((x * f + e) + square * (x * h + g))
