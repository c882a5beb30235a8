"""Quantities with units. Inside hpcsim they are plain floats in cm, ms, mV, mS, uF and uA."""

import functools
import itertools
import math
import re
import sys
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.cache import cached, code_identity

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LONGEST = 200  # characters in a quantity
_QUANTITY = re.compile(rf"({_NUMBER})\s*(.*)")
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00b7": "*", "\u22c5": "*", "\u03bc": "u", "\u039c": "u"}
)
_SYMBOLS = [
    prefix + base for base in ("m", "s", "V", "A", "F", "S", "M", "mol") for prefix in ("", "m", "u", "n")
]
_SYMBOLS += ["cm", "Hz", "kHz", "K", "pF", "pA"]
_FACTOR = r"[^\W\d]+(?:\s*(?:\^|\*\*)\s*-?\d\d?(?:\.\d{1,6})?)?"
_UNIT = re.compile(rf"(?:1?\s*+/\s*+)?\(?{_FACTOR}(?:(?:\s*+[*/]\s*+|\s++)\(?{_FACTOR}\)?){{0,8}}")
_CELSIUS = re.compile(rf"({_NUMBER})\s*(?:(?:°|o|deg(?:rees?)?)[ _]?)?C(?:elsius)?", re.IGNORECASE)
_PERCENTAGE = re.compile(rf"({_NUMBER})\s*(?:%|per ?cent)", re.IGNORECASE)
ZERO_CELSIUS = 273.15  # K
_KINDS = {
    "cm": "a length",
    "ms": "a time",
    "s": "a time",
    "V": "a potential",
    "K": "an absolute temperature",
    "mol/m^3": "a concentration",
    "A/m^2": "a current or a current per area",
    "kHz": "a rate",
    "deg": "an angle",
    "mV": "a potential",
    "mS/cm": "a conductivity",
    "m/s": "a velocity",
    "1/cm": "an area per volume",
    "uF/cm^2": "a capacitance per area",
    "uA/cm^2": "a current per area",
    "uA/cm^3": "a current per volume",
}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _tidied(text: str) -> str:
    """The text with superscripts, other dashes and spaces, and Greek letters in their plain forms."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


@functools.lru_cache(maxsize=4096)
def _parsed(spelt: str) -> Any:
    try:
        return _registry().Quantity(1.0, _registry().parse_units(spelt))
    except Exception:  # pint's parser has no one error
        return None


def _in_another_case(spelt: str, target: str) -> Any:
    """The unit in another letter case, if just one spelling with the usual symbols has the right
    dimension.
    """
    pieces = [
        [s for s in _SYMBOLS if s.lower() == piece.lower()] or [piece, piece.lower()]
        for piece in re.split(r"([^\W\d]+)", spelt)
    ]
    ways = itertools.islice(itertools.product(*map(dict.fromkeys, pieces)), 200)
    fitting = [
        one for way in ways if (one := _parsed("".join(way))) is not None and one.is_compatible_with(target)
    ]
    return fitting[0] if len({f"{one.to(target).magnitude:.9g}" for one in fitting}) == 1 else None


def is_unit(word: str) -> bool:
    """Whether a word names any unit, as it is written or in small letters or capitals."""
    return any(_parsed(_tidied(way)) is not None for way in (word, word.lower(), word.upper()))


def conversion(unit: Any, target: str) -> float:
    """How many of `target` make one `unit`. Raises ValueError if it is no such unit."""
    if unit == target:
        return 1.0
    if not isinstance(unit, str) or len(unit) > _LONGEST:
        raise ValueError(f"{unit!r:.{_LONGEST}} is no unit")
    try:
        factor = _remembered(unit, target)
    except (ArithmeticError, TypeError):  # pint's, for powers out of range and for logarithmic units
        factor = math.nan
    if not 0 < factor < math.inf:
        raise ValueError(f"wrong unit '{unit}': it cannot be converted to {target or 'a pure number'}")
    return factor


@functools.lru_cache(maxsize=4096)
def _remembered(unit: str, target: str) -> float:
    """A conversion from the cache, since starting pint takes a quarter of a second."""
    key = [code_identity(Path(__file__).parent, "pint"), unit, target]
    return cached("unit", key, lambda: _conversion(unit, target))


def _conversion(unit: str, target: str) -> float:
    spelt = re.sub(
        r"(?<=[^\W\d])\^?\{?(-?\d)\}?",
        r"^\1",
        re.sub(
            r"\bper\b|(?<=[^\W\d])\.(?=\w)",
            lambda m: "*" if m[0] == "." else "/",
            _tidied(unit).strip(),
        ),
    )
    if not _UNIT.fullmatch(spelt):
        raise ValueError(f"{unit!r} is no unit")
    spelt = re.sub(r"^\s*/", "1/", spelt)
    # Nobody means megametres or megaseconds.
    spelt = re.sub(r"\bM(?=[ms]\b)", "m", spelt)
    one = _parsed(spelt)
    if one is not None and "." in target and (factor := _with_fractional_powers(one, target)):
        return factor
    if one is None or not one.is_compatible_with(target):
        one, given = _in_another_case(spelt, target), one
        if one is None:
            expected = f"{_KINDS[target]}, such as {target}" if target in _KINDS else f"a unit like {target}"
            raise ValueError(
                f"unknown unit '{unit}'" if given is None else f"wrong unit '{unit}': expected {expected}"
            )
    if _registry().Quantity(0.0, one.units).to(target).magnitude:
        raise ValueError(
            f"wrong unit '{unit}': its zero is not that of {target}; write the value in {target}"
        )
    return float(one.to(target).magnitude)


def _with_fractional_powers(one: Any, target: str) -> float | None:
    """The conversion between units whose powers agree only to round-off, or None if they differ."""
    ratio = (one / _parsed(target)).to_base_units()
    return (
        float(ratio.magnitude) if all(abs(power) < 1e-5 for power in ratio.dimensionality.values()) else None
    )


def is_number(value: Any) -> bool:
    """Whether a job's value is a finite number."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max


def rounded(values: Floats) -> Floats:
    """The values with 15 significant digits, so that 200 um and 0.2 mm give the same float."""
    with np.errstate(all="ignore"):
        exponents = np.nan_to_num(14 - np.floor(np.log10(abs(values)))).clip(0, 22).astype(np.int8)
        powers = np.array([float(10**k) for k in range(23)])[exponents]
        scaled = values * powers
        digits = np.rint(scaled)
        is_sure = (abs(scaled - digits) < 0.4) & (abs(scaled) >= 1e14) & (abs(scaled) < 1e15) | (values == 0)
    digits /= powers
    digits[~is_sure] = [float(f"{value:.15g}") for value in values[~is_sure].tolist()]
    return digits


def parse_number(text: str) -> float:
    """A number with a decimal point or comma."""
    plain = _tidied(text).strip()
    if not re.fullmatch(_NUMBER, plain, re.ASCII) or not math.isfinite(
        number := float(plain.replace(",", "."))
    ):
        raise ValueError(f"'{text[:40]}' is no number, or too large")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", plain):
        raise ValueError(f"'{text}' could be {number:g} or {1000 * number:g}; write it without a comma")
    return number


def parse_quantity(value: Any, unit: str, example: str | None = None) -> float:
    """A job's quantity, such as "0.2 mm", as a number in `unit`."""
    example = (example or unit).removeprefix("1")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f'expected a number with its unit, such as "1 {example}"')
    match = (
        _QUANTITY.fullmatch(_tidied(text).strip()) if len(text := str(value).strip()) <= _LONGEST else None
    )
    if match is None:
        raise ValueError(f'cannot read {value!r:.80}: expected a number with its unit, such as "1 {example}"')
    number, given = parse_number(match[1]), match[2]
    if not given and number != 0:
        raise ValueError(f'{match[1]} needs a unit: write, for example, "{match[1]} {example}"')
    # Rounded, so that "200 um" and "0.2 mm" are the same float.
    converted = float(f"{number * conversion(given or unit, unit):.15g}")
    if not math.isfinite(converted):
        raise ValueError(f"{value!r} is too large")
    return converted


def parse_percentage(value: Any) -> float | None:
    """The share that a job's value such as "50 %" stands for, or None if it is no percentage."""
    match = _PERCENTAGE.fullmatch(_tidied(value[:_LONGEST]).strip()) if isinstance(value, str) else None
    if match and (number := parse_number(match[1])) < 0:
        raise ValueError(f"{value!r} must not be negative")
    return number / 100 if match else None


def is_percent(unit: Any) -> bool:
    """Whether a job's unit is the percent."""
    return isinstance(unit, str) and parse_percentage(f"1 {unit}") is not None


def is_celsius(unit: Any) -> bool:
    """Whether a job's unit is the degree Celsius."""
    return isinstance(unit, str) and bool(_CELSIUS.fullmatch(_tidied(f"1 {unit[:_LONGEST]}").strip()))


def parse_temperature(value: Any) -> float:
    """A job's temperature, such as "35 degC" or "308.15 K", in K."""
    if isinstance(value, str) and (match := _CELSIUS.fullmatch(_tidied(value[:_LONGEST]).strip())):
        return float(f"{parse_number(match[1]) + ZERO_CELSIUS:.15g}")
    try:
        return parse_quantity(value, "K")
    except ValueError:
        raise ValueError(
            f'expected a temperature such as "35 degC" or "308.15 K", not {value!r:.80}'
        ) from None


def format_quantity(value: float, unit: str) -> str:
    """A number in `unit` as a job file spells it."""
    return f"{value:.15g} {unit.removeprefix('1')}"
