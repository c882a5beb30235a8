"""The laminar flow below a rotating disc, by von Karman's equations (Z Angew Math Mech 1:233, 1921).

At the distance y from a disc that turns at w, with s = y sqrt(w / nu), the velocity is r w F(s) outwards and
sqrt(nu w) H(s) away from the disc. With G the share of the disc's own turning,

    H' = -2 F,    F'' = F^2 - G^2 + H F',    G'' = 2 F G + H G'.
"""

import functools
from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats

_FAR = 25.0  # in s, where the turning has died away


@functools.cache
def _profiles() -> Any:
    """F, G, H, F' and G' as a function of s."""
    from scipy.integrate import solve_bvp

    def slopes(_s: Floats, y: Floats) -> Floats:
        F, G, H, dF, dG = y
        return np.array([dF, dG, -2 * F, F**2 - G**2 + H * dF, 2 * F * G + H * dG])

    def ends(disc: Floats, far: Floats) -> Floats:
        return np.array([disc[0], disc[1] - 1, disc[2], far[0], far[1]])

    s = _FAR * np.linspace(0, 1, 200) ** 2
    decay = np.exp(-s)
    guess = np.array([s * decay / 2, decay, (1 + s) * decay - 1, (1 - s) * decay / 2, -decay])
    return solve_bvp(slopes, ends, s, guess, tol=1e-7, max_nodes=10_000).sol


def disc_velocity(points: Floats, axis: int, speed: float, viscosity: float) -> Floats:
    """The velocity in m/s at points in m, for a disc through the origin that is normal to `axis`.

    Its `speed` is in rad/s and the `viscosity` in m^2/s. About the y axis, x is the radius.
    """
    F, _, H = _profiles()(np.minimum(np.abs(points[:, axis]) * np.sqrt(speed / viscosity), _FAR))[:3]
    velocity = np.zeros_like(points)
    velocity[:, 0] = points[:, 0] * speed * F
    velocity[:, axis] = np.sqrt(viscosity * speed) * H * np.sign(points[:, axis])
    return velocity
