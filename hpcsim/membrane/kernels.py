"""Functions for generated cell kernels. They have no calls and no branches, so loops over them vectorise."""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import inlined

_LOG2_E = 1.4426950408889634
_LN_2 = 0.6931471805599453
_SQRT_2 = 1.4142135623730951
# Added to a small whole number, this leaves its biased exponent in the lowest bits.
_BIAS = 2.0**52 + 1023


@intrinsic
def _low_bits_as_exponent(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        shifted = builder.shl(bits, context.get_constant(types.int64, 52))
        return builder.bitcast(shifted, context.get_value_type(types.float64))

    return types.float64(types.float64), generate


@intrinsic
def _exponent_as_low_bits(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        shifted = builder.lshr(bits, context.get_constant(types.int64, 52))
        whole = builder.or_(shifted, context.get_constant(types.int64, (1023 + 52) << 52))
        return builder.bitcast(whole, context.get_value_type(types.float64))

    return types.float64(types.float64), generate


@inlined
def _series(r: float) -> float:
    """The Chebyshev interpolant of (exp(r) - 1) / r for |r| <= ln(2) / 2, which is accurate to 1e-13."""
    # By Estrin's scheme, whose terms do not wait for each other as those of Horner's do.
    r2 = r * r
    low = 1 + 0.4999999999979785 * r + r2 * (0.16666666666660432 + 0.04166666689094205 * r)
    middle = 0.008333333348201107 + 0.0013888821686417298 * r
    high = 0.00019841216693372894 + 2.4876157727837105e-05 * r + 2.7621564289762723e-06 * r2
    return low + r2 * r2 * (middle + r2 * high)


@inlined
def _reduced(x: float, highest: float) -> tuple[float, float]:
    """Returns r and 2^k with exp(x) = 2^k exp(r). 2^k is 0 below -708.7 and infinite above 709.4."""
    x = -709.0 if x < -709.0 else x
    x = highest if x > highest else x
    k = np.floor(x * _LOG2_E + 0.5)
    return x - k * _LN_2, _low_bits_as_exponent(k + _BIAS)


@inlined
def exp(x: float) -> float:
    r, power = _reduced(x, 710.0)
    return power * (1 + r * _series(r))


@inlined
def exprel(x: float) -> float:
    """Returns (exp(x) - 1) / x, which is 1 at 0 and stays finite."""
    r, power = _reduced(x, 700.0)
    series = _series(r)
    far = (power * (1 + r * series) - 1) / x
    return series if power == 1.0 else far


@inlined
def take_exprel(values: Floats) -> None:
    """Replaces each value by its exprel. Over a short step most rows are small, and need only the series."""
    large = 0
    for i in range(len(values)):
        large += not abs(values[i]) < 0.499 * _LN_2
    if large:
        for i in range(len(values)):
            values[i] = exprel(values[i])
    else:
        for i in range(len(values)):
            values[i] = _series(values[i])


@inlined
def log(x: float) -> float:
    """Returns ln(x) = k ln(2) + 2 atanh(s), with x = 2^k m and s = (m - 1) / (m + 1)."""
    # This keeps the largest and the smallest numbers away from the ends of the exponent's range.
    scaled, shift = x * (2.0**64 if x < 1.0 else 2.0**-64), -64.0 if x < 1.0 else 64.0
    k = np.floor(_exponent_as_low_bits(scaled * _SQRT_2) - _BIAS)
    m = scaled / _low_bits_as_exponent(k + _BIAS)
    s = (m - 1) / (m + 1)
    s2 = s * s
    high = 1 / 9 + s2 * (1 / 11 + s2 * (1 / 13 + s2 * (1 / 15)))
    value = (k + shift) * _LN_2 + 2 * s * (1 + s2 * (1 / 3 + s2 * (1 / 5 + s2 * (1 / 7 + s2 * high))))
    value = value if x < np.inf else x
    value = value if x > 0.0 else np.nan
    return -np.inf if x == 0.0 else value


@inlined
def sinh(x: float) -> float:
    near, far = 0.5 * x * (exprel(x) + exprel(-x)), 0.5 * (exp(x) - exp(-x))
    return near if abs(x) < 1.0 else far


@inlined
def tanh(x: float) -> float:
    x = -20.0 if x < -20.0 else x
    x = 20.0 if x > 20.0 else x
    rise = 2 * x * exprel(2 * x)
    value = rise / (rise + 2)
    return x / 20 if abs(x) == 20.0 else value


@inlined
def where(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


@njit(fastmath=False, error_model="numpy")
def divide(a: float, b: float) -> float:
    """Divides exactly.

    Other divisions may become products with 1 / b, which would make floor(49 / 49) zero.
    """
    return a / b
