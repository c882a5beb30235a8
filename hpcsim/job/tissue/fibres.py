"""The key `fibres`, which says where a muscle's fibres run."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsim.job.parsing.formulas import of_place
from hpcsim.job.parsing.quantities import Quantity, Rule, UnitOf
from hpcsim.job.parsing.section import READING, content_digest, existing, located
from hpcsim.job.parsing.units import conversion, is_number
from hpcsim.job.parsing.varying import check_keys, read_entry

_SURFACE_SUFFIXES = (".stl", ".obj", ".ply", ".vtp", ".vtk")
_COMPONENTS = ["xx", "xy", "xz", "yy", "yz", "zz"]
_SPELLINGS = (
    'a non-zero vector, "mesh", "long-axis", { pennation = ANGLE }, { tensors = FILE }, { tracts = FILE }, '
    "{ helix = [ENDO, EPI] }, { formula = [X, Y, Z] }, { field = NAME } or { from = BOUNDARY, to = BOUNDARY }"
)


@dataclass(frozen=True)
class Fibres:
    """One way to give the fibres' direction. Without any, they are the mesh's lines. Lengths are in cm."""

    spelling: Any = "mesh"
    vector: tuple[float, ...] | None = None
    field: str | None = None  # of the mesh file, or the name under which a computed one is kept
    between: tuple[str, str] | None = None
    pennation: float | None = None  # in degrees from the long axis
    aponeurosis: str | Path | None = None  # a region, or a surface's file
    tensors: Path | None = None
    order: tuple[str, ...] | None = None  # of a tensor's components
    flip: str | None = None  # the axes whose sign is reversed, such as "xy"
    tracts: Path | None = None
    unit: str | None = None  # of the lengths in the file of an aponeurosis or of tracts
    smoothing: float | None = None
    helix: tuple[float, float] | None = None  # in degrees, on the endocardium and on the epicardium
    sheet_angles: tuple[float, float] | None = None  # likewise
    formulas: tuple[str, ...] = ()  # of the components
    length_scale: float = 1.0  # cm per unit of their x, y and z

    @property
    def follow_the_anatomy(self) -> bool:
        """Whether they come from the muscle's shape or from an image, and not from its mesh."""
        return self.pennation is not None or self.tensors is not None or self.tracts is not None

    @property
    def files(self) -> list[Path]:
        """The files that it names."""
        return [path for path in (self.aponeurosis, self.tensors, self.tracts) if isinstance(path, Path)]


LONG_AXIS = Fibres("long-axis", pennation=0.0)


class FibresRule(Rule):
    """Reads the value of `fibres` or `sheets`."""

    def read(self, value: Any) -> Fibres:
        if isinstance(value, str) and value.strip().lower() in ("mesh", "long-axis"):
            return Fibres() if value.strip().lower() == "mesh" else LONG_AXIS
        if isinstance(value, list) and len(value) in (2, 3) and all(map(is_number, value)) and any(value):
            return Fibres(value, vector=tuple(x / math.hypot(*value) for x in [*value, 0][:3]))
        if not isinstance(value, dict):
            raise ValueError(f"expected {_SPELLINGS}")
        folded = {str(key).lower(): entry for key, entry in value.items()}
        if folded.keys() & {"helix", "angle"}:
            return _by_rule(folded)
        if "formula" in value:
            return _by_formulas(value)
        if "field" in value:
            check_keys(value, ["field"])
            return Fibres(value, field=str(value["field"]))
        if value.keys() & {"pennation", "aponeurosis"}:
            return _pennate(value)
        if value.keys() & {"tensors", "tracts"}:
            return _measured(value)
        check_keys(
            value, ["from", "to"], ["field", "pennation", "tensors", "tracts", "helix", "angle", "formula"]
        )
        return Fibres(value, between=(str(value["from"]), str(value["to"])))

    def write(self, value: Fibres) -> Any:
        return value.spelling


def _by_rule(table: dict[str, Any]) -> Fibres:
    key = "helix" if "helix" in table else "angle"
    check_keys(table, [key])
    given = table[key] if isinstance(table[key], list) else [table[key]] * 2
    if len(given) != 2:
        raise ValueError(
            f'{key}: expected the angles on the endocardium and the epicardium, such as ["60 deg", "-60 deg"]'
        )
    inner, outer = (read_entry(Quantity("deg", "any"), {key: angle}, key) for angle in given)
    if max(abs(inner), abs(outer)) > 90 + 1e-9:
        raise ValueError(f"{key}: the angles lie between -90 deg and 90 deg, not {inner:g} and {outer:g}")
    name = f"{key}: {inner} to {outer}"
    if key == "helix":
        return Fibres(table, field=name, helix=(inner, outer))
    return Fibres(table, field=name, sheet_angles=(inner, outer))


def _by_formulas(table: dict[str, Any]) -> Fibres:
    check_keys(table, ["formula"], ["length_unit"])
    table, given = table | {"length_unit": table.get("length_unit", "cm")}, table["formula"]
    if not isinstance(given, list) or len(given) not in (2, 3):
        raise ValueError('formula: expected one for each component, such as ["-y", "x", "0"]')
    formulas = tuple(of_place(str(text)) for text in given)
    scale = conversion(read_entry(UnitOf("cm"), table, "length_unit"), "cm")
    return Fibres(table, field=f"formula: {formulas} in {scale} cm", formulas=formulas, length_scale=scale)


def _with_file(table: dict[str, Any], key: str) -> tuple[dict[str, Any], Path]:
    """The table with the file's absolute path, and with the digest by which a restart notices a change."""
    path = existing(located(table[key]))
    return table | {key: str(path)} | (
        {"digest": content_digest([path])} if READING.get().needs_files else {}
    ), path


def _unit(table: dict[str, Any]) -> str | None:
    return read_entry(UnitOf("cm"), table, "unit") if "unit" in table else None


def _pennate(table: dict[str, Any]) -> Fibres:
    check_keys(table, ["pennation"], ["aponeurosis", "unit", "digest"])
    angle, sheet = read_entry(Quantity("deg", "any"), table, "pennation"), table.get("aponeurosis")
    if not abs(angle) <= 90:
        raise ValueError(f"pennation: {angle:g} deg is more than a right angle")
    if sheet is not None and not (isinstance(sheet, str) and angle):
        raise ValueError("'aponeurosis' names a region or a file, and needs a 'pennation' other than 0")
    if sheet is not None and sheet.lower().endswith(_SURFACE_SUFFIXES):
        table, sheet = _with_file(table, "aponeurosis")
    return Fibres(table, pennation=angle, aponeurosis=sheet, unit=_unit(table))


def _measured(table: dict[str, Any]) -> Fibres:
    key, others = ("tensors", ["order", "flip"]) if "tensors" in table else ("tracts", ["unit"])
    check_keys(table, [key], [*others, "smoothing", "digest"])
    table, path = _with_file(table, key)
    smoothing = read_entry(Quantity("cm"), table, "smoothing") if "smoothing" in table else None
    if key == "tracts":
        return Fibres(table, tracts=path, unit=_unit(table), smoothing=smoothing)
    order, flip = (_words(table.get(name)) for name in others)
    if order is not None and sorted(order := ["".join(sorted(word)) for word in order]) != _COMPONENTS:
        raise ValueError('order: expected the six components, such as "xx xy xz yy yz zz"')
    axes = None if flip is None else "".join(flip).replace("none", "")
    if axes is not None and not set(axes) <= set("xyz"):
        raise ValueError('flip: expected the axes to reverse, such as "x" or ["x", "y"], or "none"')
    return Fibres(
        table, tensors=path, order=None if order is None else tuple(order), flip=axes, smoothing=smoothing
    )


def _words(value: Any) -> list[str] | None:
    """A list of words, or one text that holds them, in lower case and without the D of "Dxx"."""
    if value is None:
        return None
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return [word.removeprefix("d") for word in text.lower().replace(",", " ").split()]
