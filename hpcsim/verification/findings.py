"""What a case found, beside what was expected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_ORDER_TOLERANCE = 0.2


@dataclass
class Finding:
    """One quantity of a case, and whether it is as expected."""

    quantity: str
    expected: str
    obtained: float
    passed: bool
    order: float | None = None  # fitted; `obtained` is then the error of the finest run


def near(quantity: str, obtained: float, expected: float, share: float) -> Finding:
    is_near = abs(obtained - expected) <= share * abs(expected)
    return Finding(quantity, f"{expected:g} within {100 * share:g}%", float(obtained), bool(is_near))


def below(quantity: str, obtained: float, limit: float, source: str = "") -> Finding:
    return Finding(quantity, f"at most {limit:.3g}{source}", float(obtained), bool(obtained <= limit))


def between(quantity: str, obtained: float, low: float, high: float) -> Finding:
    return Finding(quantity, f"{low:g} to {high:g}", float(obtained), bool(low <= obtained <= high))


def of_order(quantity: str, steps: Sequence[float], errors: Sequence[float], expected: int) -> Finding:
    order = fitted_order(steps, errors)
    return Finding(
        quantity, f"order {expected}", float(errors[-1]), abs(order - expected) <= _ORDER_TOLERANCE, order
    )


def fitted_order(steps: ArrayLike, errors: ArrayLike) -> float:
    return float(np.polyfit(np.log(steps), np.log(errors), 1)[0])


def difference(found: ArrayLike, expected: ArrayLike) -> float:
    """The relative distance, in the L2 norm over all entries."""
    assert np.shape(found) == np.shape(expected)
    return float(np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(np.asarray(expected)))
