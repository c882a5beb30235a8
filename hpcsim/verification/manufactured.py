"""A manufactured solution with FitzHugh-Nagumo's cell, on the unit square or cube:

    V = exp(-decay t) sum_j a_j sin(k_j . x + c_j),   phi_e = V,   phi_i = 2 V,
    w = epsilon V / (epsilon gamma - decay).

The currents in the volume and through the boundaries follow from the equations. Numbers are in cm and ms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsim.fem.norms import errors
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings

Wave = tuple[float, tuple[float, float, float], float]  # a, k and c


@dataclass(frozen=True)
class Manufactured:
    """A sum of decaying plane waves, with the sources that make it solve the cardiac equations."""

    dimension: int
    waves: Sequence[Wave]
    decay: float = 1.0
    Am: float = 1.5
    Cm: float = 0.8
    cell: tuple[float, float, float, float] = (1.0, 0.2, 1.2, 0.1)  # k, a, epsilon, gamma
    # Along the fibres, the sheets and their normal, which are the rows of `axes`.
    sigma_i: tuple[float, float, float] = (1.0, 0.4, 0.25)
    sigma_e: tuple[float, float, float] = (1.2, 0.9, 0.6)
    axes: tuple[tuple[float, ...], ...] = ((0.8, 0.6, 0.0), (-0.6, 0.8, 0.0), (0.0, 0.0, 1.0))

    def value(self, places: Floats, time: float) -> Floats:
        return np.exp(-self.decay * time) * sum(a * np.sin(places @ k + c) for a, k, c in self.waves)

    def gradient(self, places: Floats, time: float) -> Floats:
        slopes = (np.multiply.outer(a * np.cos(places @ k + c), k) for a, k, c in self.waves)
        return np.exp(-self.decay * time) * sum(slopes)

    def _formula(self, function: str, factors: Sequence[float] | Floats, in_time: bool = True) -> str:
        """V, with a factor for each wave, and `function` in place of the sine."""
        terms = [
            f"{float(a * factor)} * {function}({k[0]} * x + {k[1]} * y + {k[2]} * z + {c})"
            for (a, k, c), factor in zip(self.waves, factors, strict=True)
        ]
        return f"(({' + '.join(terms)}){f' * exp({-self.decay} * t)' * in_time})"

    def _currents(self, principal: Sequence[float]) -> Floats:
        """sigma k for each wave."""
        axes = np.array(self.axes)
        return np.array([k for _, k, _ in self.waves]) @ (axes.T * principal) @ axes

    def _source(self, principal: Sequence[float], sign: float) -> dict[str, str]:
        """-div(sigma grad V) + sign Am (Cm dV/dt + I_ion)."""
        k, a, epsilon, gamma = self.cell
        linear = sign * self.Am * (k * a - self.Cm * self.decay + epsilon / (epsilon * gamma - self.decay))
        factors = linear + (self._currents(principal) * [wave[1] for wave in self.waves]).sum(axis=1)
        V = self._formula("sin", np.ones(len(self.waves)))
        formula = f"{self._formula('sin', factors)} + {sign * self.Am * k} * {V}^2 * ({V} - {1 + a})"
        return {"formula": formula, "unit": "uA/cm^3"}

    def _inflow(self, principal: Sequence[float], axis: int, sign: float) -> dict[str, str]:
        return {"formula": self._formula("cos", sign * self._currents(principal)[:, axis]), "unit": "uA/cm^2"}

    def settings(self, model: str) -> Settings:
        def tensor(principal: Sequence[float]) -> dict[str, str]:
            return {
                name: f"{x} mS/cm" for name, x in zip(("along", "sheet", "normal"), principal, strict=True)
            }

        k, a, epsilon, gamma = self.cell
        ones = np.ones(len(self.waves))
        parameters = {"k": k, "a": a, "epsilon": epsilon, "gamma": gamma, "rest": 0, "amplitude": "1 mV"}
        tissue: dict[str, Any] = {
            "fibres": self.axes[0],
            "sheets": self.axes[1],
            "sigma_i": tensor(self.sigma_i),
            "Am": f"{self.Am} /cm",
            "Cm": f"{self.Cm} uF/cm^2",
            "membrane": {"name": "fitzhugh-nagumo", "parameters": parameters},
            "initial_Vm": {"formula": self._formula("sin", ones, False), "unit": "mV"},
            "initial_states": {
                "w": {"formula": self._formula("sin", ones * epsilon / (epsilon * gamma - self.decay), False)}
            },
        }
        inside = [x * (2 if model == "bidomain" else 1) for x in self.sigma_i]
        stimuli = [{"type": "intracellular", "current": self._source(inside, 1)}]
        fluxes = {"intracellular_current": inside}
        if model == "bidomain":
            tissue["sigma_e"] = tensor(self.sigma_e)
            stimuli.append({"type": "extracellular", "current": self._source(self.sigma_e, -1)})
            fluxes["current"] = list(self.sigma_e)
        boundaries = {
            "xyz"[axis] + end: {"type": "current"}
            | {key: self._inflow(x, axis, sign) for key, x in fluxes.items()}
            for axis in range(self.dimension)
            for end, sign in (("min", -1), ("max", 1))
        }
        return {"model": model, "tissue": tissue, "stimuli": stimuli, "boundaries": boundaries}

    def errors(
        self, bench: Bench, model: str, source: MeshSlice, space: Settings, time: Settings, end: float
    ) -> dict[str, tuple[float, float]]:
        """The errors of V, and in the bidomain of phi, in L2 and in H1."""
        timing = {"end": f"{end} ms", **time}
        settings = self.settings(model) | {"space": space, "time": timing, "solver": {"rtol": 1e-6}}
        *_, (done, tissue, anatomy) = bench.steps(settings, source)
        return {
            name: errors(
                anatomy.spaces.inner,
                anatomy.mesh.cells,
                tissue.field(name, done),
                lambda places: self.value(places, end),
                lambda places: self.gradient(places, end),
                up_to_constant=name == "phi",
            )
            for name in ["Vm", "phi"][: 1 + (model == "bidomain")]
        }


def oblique(dimension: int) -> Manufactured:
    """Parameters of order 1, and anisotropy and a wave that follow no axis."""
    if dimension == 2:
        return Manufactured(2, [(1.0, (3.0, -4.0, 0.0), 0.5)])
    axes = ((2 / 3, 2 / 3, 1 / 3), (-2 / 3, 1 / 3, 2 / 3), (1 / 3, -2 / 3, 2 / 3))
    return Manufactured(3, [(1.0, (1.4, -1.7, 1.1), 0.5)], axes=axes)


def published() -> Manufactured:
    """Calafà and Botta's sin(2 pi x) sin(2 pi y) exp(-5 t), with their numbers. Diffusion hardly moves it."""
    k, sigma = 2 * np.pi, (0.12, 0.12, 0.12)
    waves: list[Wave] = [(0.5, (k, -k, 0.0), np.pi / 2), (-0.5, (k, k, 0.0), np.pi / 2)]
    return Manufactured(2, waves, 5.0, 1e5, 1e-2, (19.5, 0.013, 1.2, 0.1), sigma, sigma)
