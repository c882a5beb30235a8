"""The fibre field that the key `fibres` asks for in one muscle. Lengths are in cm."""

from collections.abc import Mapping

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.long_axis import long_axis
from hpcsim.geometry.fibres.pennation import pennate
from hpcsim.geometry.solid import Solid
from hpcsim.job.tissue.fibres import Fibres
from hpcsim.mesh.slices import WHOLE_BODY


def fibre_field(key: str, fibres: Fibres, solid: Solid, solids: Mapping[str, Solid], unit: str | None) -> FibreField:
    """The fibres of a muscle. `solids` holds the other regions and the whole body, and `unit` is the mesh's."""
    if fibres.vector is not None:
        return FibreField.constant(solid, fibres.vector)
    if fibres.pennation:
        return pennate(solid, fibres.pennation, solids.get(WHOLE_BODY))
    return long_axis(solid)
