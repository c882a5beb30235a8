"""The courses of a job's nerves, in cm. The mesher needs them as well as the model."""

import numpy as np

from hpcsim.geometry.curves import Curve
from hpcsim.geometry.limb import limb_nerve
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.stimulation import Contact
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError


def nerve_trunks(job: TissueJob) -> dict[str, Curve]:
    """Each nerve's axis by its name: its own path, or that of the generated limb."""
    found = {}
    for name, nerve in job.nerves.items():
        if nerve.path is not None:
            found[name] = Curve(np.array(nerve.path)).rounded()
            continue
        assert job.mesh.length is not None and job.mesh.radius is not None and nerve.depth is not None
        muscles, active = job.muscles_of(nerve), [pool.muscle for pool in job.pools]
        muscle = next((muscle for muscle in muscles if muscle in active), muscles[0])
        region = (job.tissues[muscle].regions or [""])[0]
        found[name] = Curve(limb_nerve(job.mesh.length, job.mesh.radius, region, nerve.depth)).rounded()
    return found


def below(key: str, pad: Contact, trunk: Curve) -> tuple[Floats, Floats]:
    """The point of a nerve over which a pad lies, and the nerve's direction there."""
    arc = trunk.length / 2 if pad.at is None else pad.at
    if arc > trunk.length:
        raise InputError(f"{key}.at: the nerve {pad.over} is only {trunk.length:.3g} cm long")
    return trunk.at(arc), trunk.tangent(arc)
