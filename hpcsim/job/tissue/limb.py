"""Defaults that a job takes from its generated limb, or from its muscles, before it is checked."""

from typing import Any

_MUSCLES: dict[str, dict[str, Any]] = {
    "flexor": {},
    "extensor": {"fibres": {"pennation": "15 deg"}},
    "adductor": {},
}
# docs/limb.md gives their sources.
_CONDUCTIVITIES = {"bone": "0.02 S/m", "tendon": "0.3 S/m", "fat": "0.04 S/m", "skin": "0.1 S/m"}


def with_limb_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """A job's settings with those defaults. Tables that are no tables are left for the check to refuse."""
    mesh, tissue, muscles, body = (settings.get(key, {}) for key in ("mesh", "tissue", "muscles", "body"))
    if not all(isinstance(table, dict) for table in (mesh, tissue, muscles, body)):
        return settings
    if not all(isinstance(table, dict) for table in muscles.values()):
        return settings
    given = [muscle["sigma_i"] for muscle in muscles.values() if "sigma_i" in muscle]
    active = [muscle for muscle in muscles.values() if "pool" in muscle or settings.get("motor_units")]
    if given and all("sigma_i" in muscle for muscle in active):
        settings = settings | {"tissue": {"sigma_i": given[0]} | tissue}
    if mesh.get("shape") != "limb":
        return settings
    layers = mesh.get("layers") or [{"name": "fat"}, {"name": "skin"}]
    names = (
        [layer.get("name") for layer in layers if isinstance(layer, dict)] if isinstance(layers, list) else []
    )
    passive = {
        name: {"sigma": sigma}
        for name, sigma in _CONDUCTIVITIES.items()
        if name in ["bone", "tendon", *names]
    }
    space = settings.get("space")
    if settings.get("model") != "multidomain" or (
        isinstance(space, dict) and space.get("compartments") == "continuum"
    ):
        return settings | {"body": passive | body}
    lists = [muscle.get("regions") for muscle in muscles.values()]
    taken = [*body, *(name for regions in lists if isinstance(regions, list) for name in regions)]
    merged = dict(muscles)
    for name, defaults in _MUSCLES.items():
        if name in muscles or name not in taken:
            merged[name] = ({} if "fibres" in tissue else defaults) | muscles.get(name, {})
    return settings | {"muscles": merged, "body": passive | body}
