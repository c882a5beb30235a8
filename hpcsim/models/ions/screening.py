"""Poisson's block once the ions have followed U, which a field split needs in place of the plain one.

With the stiffness K, the mass M, kappa = f sum z^2 c and a step whose rates are alpha c, eliminating the ions
leaves S = eps K + kappa D K (alpha M + D K)^-1 M. For constant coefficients its inverse is exactly

    (1 - w) (eps K + (kappa + eps alpha / D) M)^-1 + ((eps + kappa D / alpha) K)^-1,

where w = eps alpha / (eps alpha + kappa D). The first term is the screening by a diffuse layer, and the
second the conduction through the bulk. A steady state has the first alone.
"""

import numpy as np

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.linalg.bordered import Linearisation
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.transport import Transport
from hpcsim.support.arrays import Floats


def approximate_poisson(
    jacobian: Linearisation,
    pattern: Pattern,
    solution: Solution,
    transport: Transport,
    x: Floats,
    alpha: complex,
) -> None:
    """Gives the Jacobian at the state x these two terms. An oscillation gets the steady one."""
    U, c, screened = solution.count, np.abs(x[:-1]), jacobian.blocks[solution.count, solution.count].copy()
    kappa = solution.f * (solution.z**2 @ c)
    if isinstance(alpha, float) and alpha:
        conductivity = np.maximum((solution.z * transport.mean_mobilities) @ c, 1e-300)
        displacement, is_free = alpha * transport.mean_permittivity, ~solution.is_held[U]
        kappa = kappa * (1 + displacement / conductivity)
        conducting = screened + sum(z * jacobian.blocks[i, U] for i, z in enumerate(solution.z) if z) / alpha
        jacobian.second_cycle = conducting, is_free * conductivity / (conductivity + displacement)
    screened[pattern.diagonal] += kappa * transport.volumes
    jacobian.approximations[U, U] = screened
