"""The course of the stimulators' currents. Outside this module times are in ms, and currents in uA."""

import copy
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from hpcsim.job.waveforms import Waveform
from hpcsim.models.tissue.stimulation.network import Network
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

_RTOL = 1e-7
_INSTANT = 1e-12  # s
# Between pulses the patches exchange their charges. Below this share of a pulse's current, that is over.
_NEGLIGIBLE = 1e-4


class Circuit:
    """Integrates a `Network` from rest under the stimulators' waveforms, as far as it is asked for.

    Between two knots of the waveforms, the state is eta and the charge that has passed each patch since.
    """

    def __init__(self, network: Network, controls: list[Waveform], end: float) -> None:
        self._network, self._controls, self._end, self._factor = network, controls, end, 1.0
        knots = np.unique(np.concatenate([[0.0], *(control.times for control in controls)]))
        knots = knots[np.append(True, np.diff(knots) > _INSTANT)]
        # Nothing depends on the end, so a run that is continued repeats the same currents.
        self._knots = np.append(knots, math.inf)
        peaks = np.array([np.abs(control.values).max() for control in controls])
        self._peak = float((np.abs(network.currents[:, network.size :]) @ peaks).max())
        # eta at each knot so far, and the charge that has passed before it.
        self._firsts = [np.zeros(2 * network.size)]
        self._course = functools.lru_cache(maxsize=8)(self._integrated)

    def scaled(self, factor: float) -> "Circuit":
        """The circuit with all amplitudes multiplied. A linear one shares this one's solution."""
        if not self._network.is_linear:
            return Circuit(self._network, [own.scaled(factor) for own in self._controls], self._end)
        twin = copy.copy(self)
        twin._factor *= factor
        return twin

    def currents(self, time: float) -> Floats:
        """The patches' currents in uA. At a jump, they are those just after it."""
        return 1e6 * self._factor * (self._network.currents @ self._inputs(time))

    def readings(self, time: float) -> Floats:
        """Each stimulator's current in mA and its voltage in V, as (stimulators, 2)."""
        return self._factor * (self._network.readings @ self._inputs(time)) * [1e3, 1.0]

    def mean_currents(self, edges: Floats) -> Floats:
        """The patches' mean currents in uA between these rising times, as (intervals, patches)."""
        seconds, size = edges / 1e3, self._network.size
        pieces, charges = np.searchsorted(self._knots, seconds, "right") - 1, np.empty((len(edges), size))
        for piece in np.unique(pieces).tolist():
            course = self._piece(piece)(seconds[pieces == piece] - self._knots[piece])
            charges[pieces == piece] = course[size:].T + self._firsts[piece][size:]
        return 1e6 * self._factor * np.diff(charges, axis=0) / np.diff(seconds)[:, None]

    def quiet_until(self, time: float) -> float:
        """The time before which no current flows from `time` on. It is `time` itself if one flows then."""
        piece = self._piece_at(time)
        if self._line(piece).any():
            return time
        flowing = np.abs(self._network.currents @ self._inputs(time)).max()
        return time if flowing > _NEGLIGIBLE * self._peak else 1e3 * float(self._knots[piece + 1])

    def _piece_at(self, time: float) -> int:
        return int(np.searchsorted(self._knots, time / 1e3 + _INSTANT, "right")) - 1

    def _line(self, piece: int) -> Floats:
        """The controls at the start of a piece, and their rates of change."""
        start, length = self._knots[piece], min(self._knots[piece + 1] - self._knots[piece], 1.0)
        early, late = (
            np.array([own.before(start + k * length / 3) for own in self._controls]) for k in (1, 2)
        )
        return np.array([2 * early - late, 3 * (late - early) / length])

    def _inputs(self, time: float) -> Floats:
        piece = self._piece_at(time)
        since = max(time / 1e3 - self._knots[piece], 0.0)
        return np.append(self._piece(piece)(since)[: self._network.size], [1.0, since] @ self._line(piece))

    def _piece(self, piece: int) -> Callable[[Floats | float], Floats]:
        while len(self._firsts) <= piece:
            last = len(self._firsts) - 1
            reached = self._course(last)(self._knots[last + 1] - self._knots[last])
            reached[self._network.size :] += self._firsts[last][self._network.size :]
            self._firsts.append(reached)
        return self._course(piece)

    def _integrated(self, piece: int) -> Callable[[Floats | float], Floats]:
        network, size, line = self._network, self._network.size, self._line(piece)
        length = self._knots[piece + 1] - self._knots[piece]
        length = length if length < math.inf else self._end / 1e3 + 1.0

        def derivatives(since: float, state: Floats) -> tuple[Floats, Floats]:
            currents = network.currents @ np.append(state[:size], [1.0, since] @ line)
            rates, slopes = network.charging(state[:size], currents)
            return np.append(rates, currents), slopes

        def jacobian(since: float, state: Floats) -> Floats:
            by_eta = np.vstack([derivatives(since, state)[1], network.currents[:, :size]])
            return np.hstack([by_eta, np.zeros_like(by_eta)])

        # The sizes of eta and of the charge, from the largest current through the body for 0.1 ms.
        current = self._peak or 1.0
        sizes = np.repeat([current * network.resistance, current * 1e-4], size)
        solution = scipy.integrate.solve_ivp(
            lambda since, state: derivatives(since, state)[0],
            (0.0, length),
            np.append(self._firsts[piece][:size], np.zeros(size)),
            "LSODA",
            dense_output=True,
            first_step=min(length, 1e-9),
            rtol=_RTOL,
            atol=0.1 * _RTOL * sizes,
            jac=jacobian,
        )
        if not (solution.success and np.isfinite(solution.y).all()):
            raise RunError(
                f"stimulators: the contacts' potentials after {1e3 * self._knots[piece]:g} ms cannot be "
                "found "
                f"({solution.message}); check their impedances"
            )
        return solution.sol
