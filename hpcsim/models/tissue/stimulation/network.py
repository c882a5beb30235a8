"""The stimulators, their contacts and the body as an electrical network, in SI units.

Patch m of a conductor at the potential W gives the current i_m to the body:

    W - eta_m - r_m i_m / A_m = sum_n Z_mn i_n,    i_m / A_m = j(eta_m, d eta_m / dt).

Z holds the body's resistances, r is the series resistance, and j the law of an `Electrode`. A stimulator
sets the sum of its contacts' currents, or the difference of their potentials.
"""

import math
from collections.abc import Mapping

import numpy as np

from hpcsim.job.ions.reactions import ElectrodeReaction
from hpcsim.job.tissue.stimulation import Impedance, StimulatorSection
from hpcsim.models.electrodes.electrode import Electrode
from hpcsim.models.tissue.anatomy.contacts import PlacedContact
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY, GAS_CONSTANT

_BODY_KELVIN = 310.15
# The cells cannot tell a pad's narrow patches apart. This share of their own resistances keeps Z regular.
_UNRESOLVED = 2e-3


class _Couple:
    """The `Species` of a contact's reaction, whose concentrations stay at their bulk values."""

    def __init__(self, electrons: int) -> None:
        self.z, self.f = np.array([0.0, electrons]), FARADAY / (GAS_CONSTANT * _BODY_KELVIN)
        self.bulk = self.means = self.scales = np.ones(2)
        self.adsorbed: list[str] = []
        self.is_adsorbed, self.interactions = np.zeros(2, dtype=bool), np.zeros((2, 2))

    def amounts(self, side: Mapping[str, float]) -> Floats:
        return np.array([side.get("reduced", 0), side.get("oxidised", 0)], dtype=float)


def _electrode(section: Impedance) -> Electrode:
    reactions, electrons = [], section.electrons or 1
    if section.exchange_current is not None:
        kinetics = section.model_dump(include={"exchange_current", "electrons", "alpha_ox", "alpha_red"})
        couple = {"reduced": {"reduced": 1}, "oxidised": {"oxidised": 1}, "equilibrium_potential": 0}
        reactions.append(ElectrodeReaction.model_validate(kinetics | couple))
    return Electrode(
        reactions, _Couple(electrons), section.capacitance or 0.0, section.resistance or math.inf
    )


class Network:
    """The patches' currents and the stimulators' readings, which are linear in eta and in the controls.

    `resistances` are the body's in ohm, and `areas` the patches' in m^2.
    """

    def __init__(
        self,
        stimulators: list[StimulatorSection],
        contacts: list[PlacedContact],
        resistances: Floats,
        areas: Floats,
    ) -> None:
        self.areas, self.size, impedances = (
            areas,
            len(areas),
            [contact.section.impedance for contact in contacts],
        )
        contact_of = np.repeat(np.arange(len(contacts)), [len(contact.patches) for contact in contacts])
        self.is_linear = all(own.exchange_current is None for own in impedances)
        self.resistance = float(resistances.diagonal().min())  # a typical one
        # Without a capacitance, the other resistance is in series too, and eta stays zero.
        self._electrodes = [
            (np.flatnonzero(contact_of == k), _electrode(own))
            for k, own in enumerate(impedances)
            if own.capacitance
        ]
        series = np.array(
            [own.series_resistance + (own.resistance or 0) * (not own.capacitance) for own in impedances]
        )
        is_divided = np.bincount(contact_of)[contact_of] > 1
        own = series[contact_of] / areas + _UNRESOLVED * is_divided * resistances.diagonal()
        # The unknowns are the patches' currents, and then the contacts' potentials.
        size, of_contact = self.size + len(contacts), (contact_of == np.arange(len(contacts))[:, None]) * 1.0
        matrix, controls = np.zeros((size, size)), np.zeros((size, len(stimulators)))
        matrix[: self.size] = np.hstack([resistances + np.diag(own), -of_contact.T])
        readings, first = np.zeros((len(stimulators), 2, size)), 0
        for number, stimulator in enumerate(stimulators):
            signs = np.array([1.0 if side == "anode" else -1.0 for side in stimulator.contacts])
            rows, patches = self.size + first + np.arange(len(signs)), of_contact[first : first + len(signs)]
            readings[number, 0, : self.size], readings[number, 1, rows] = signs[0] * patches[0], signs
            matrix[rows[0]], controls[rows[0], number] = (
                readings[number, int(stimulator.current is None)],
                1.0,
            )
            matrix[rows[1:], : self.size] = patches.sum(axis=0)
            first += len(signs)
        solved = np.linalg.solve(matrix, np.hstack([-np.eye(size)[:, : self.size], controls]))
        # From eta and the controls, joined, to the patches' currents, and to each stimulator's current and
        # voltage.
        self.currents, self.readings = solved[: self.size], readings @ solved

    def charging(self, eta: Floats, currents: Floats) -> tuple[Floats, Floats]:
        """d eta / dt at these currents of the patches, and its derivatives by eta."""
        rates, slopes = np.zeros(self.size), np.zeros((self.size, self.size))
        for own, electrode in self._electrodes:
            steady = electrode.crossing(np.ones((2, len(own))), eta[own], np.zeros(len(own)), 0.0)
            rates[own] = (currents[own] / self.areas[own] - steady.values[-1]) / electrode.capacitance
            slopes[own] = self.currents[own, : self.size] / (electrode.capacitance * self.areas[own, None])
            slopes[own, own] -= steady.by_eta[-1] / electrode.capacitance
        return rates, slopes
