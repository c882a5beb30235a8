"""Saves exponentials: exp(n a x + c) is exp(a x + b)^n exp(c - n b), and rates have many such relatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

# A power multiplies the relative error, and a larger factor could overflow where the whole does not.
_HIGHEST_POWER, _LARGEST_LOGARITHM = 8, 50.0


class Affine(NamedTuple):
    """The value slope x + offset, where x has the name `of`. A number has none."""

    of: str
    slope: float
    offset: float

    def times(self, factor: float) -> "Affine":
        return Affine(self.of, self.slope * factor, self.offset * factor)


def affine(form: str, first: Affine, last: Affine) -> Affine | None:
    """The result of an operation on these first and last operands, if that is affine in one name."""
    if form == "PrefixMinus":
        return first.times(-1.0)
    if first.of and last.of:
        return None
    if form in ("Plus", "Minus"):
        last = last if form == "Plus" else last.times(-1.0)
        return Affine(first.of or last.of, first.slope + last.slope, first.offset + last.offset)
    if form == "Multiply":
        return first.times(last.offset) if first.of else last.times(first.offset)
    return first.times(1 / last.offset) if form == "Divide" and not last.of and last.offset else None


def _power(exponent: Affine, base: Affine) -> int:
    """The n for which exp(exponent) is a moderate multiple of exp(base)^n, or else 0."""
    ratio = exponent.slope / base.slope
    if exponent.of != base.of or not abs(ratio) < _HIGHEST_POWER + 0.5:
        return 0
    is_whole = abs(ratio - round(ratio)) < 1e-15 * abs(ratio)
    return round(ratio) * (is_whole and abs(exponent.offset - ratio * base.offset) < _LARGEST_LOGARITHM)


def with_shared_exponentials(
    lines: list[str], exponents: dict[str, Affine], new_name: Callable[[], str]
) -> list[str]:
    """The lines, with products in place of exponentials. `exponents` has those lines' arguments by name."""
    families: dict[Affine, list[str]] = {}
    usable = {
        name: own for name, own in exponents.items() if own.slope and math.isfinite(own.slope + own.offset)
    }
    for name in sorted(usable, key=lambda name: abs(usable[name].slope)):
        base = next((base for base in families if _power(usable[name], base)), usable[name])
        families.setdefault(base, []).append(name)
    base_of = {name: base for base, members in families.items() if len(members) > 1 for name in members}
    written: dict[Affine, str] = {}
    result = []
    for line in lines:
        name = line.partition(" = ")[0]
        if name not in base_of:
            result.append(line)
            continue
        base = base_of[name]
        if base not in written:
            written[base] = new_name()
            result.append(f"{written[base]} = exp({base.slope!r} * {base.of} + {base.offset!r})")
        power = _power(usable[name], base)
        factor, product = math.exp(usable[name].offset - power * base.offset), [written[base]] * abs(power)
        result.append(f"{name} = {factor!r} {'*' if power > 0 else '/'} ({' * '.join(product)})")
    return result
