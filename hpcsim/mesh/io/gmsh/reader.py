"""A whole Gmsh file: its cells with all their physical groups, and its data on nodes and elements."""

import re
import warnings
from pathlib import Path

import numpy as np

from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.io.gmsh import version2, version4
from hpcsim.mesh.io.gmsh.sections import Elements, Section, decoded, split_sections
from hpcsim.mesh.io.raw import ENTITIES, GROUPS, RawBlock, RawMesh, linear_block
from hpcsim.support.arrays import Bools, Floats, Ints, scrambled
from hpcsim.support.errors import InputError
from hpcsim.support.text import read_bytes

_FORMAT = re.compile(
    rb"\$MeshFormat\s+(2(?:\.\d)?|4(?:\.[01])?)\s+([01])\s+([48])\b[^\n]*\n(.{4})", re.DOTALL
)
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+-?(\d{1,18})[ \t]+"?(.*?)"?\r?$', re.MULTILINE)


def is_gmsh(path: Path) -> bool:
    """Whether the file is one of Gmsh's. Fluent's meshes have the same suffix."""
    with path.open("rb") as file:
        return b"$MeshFormat" in file.read(1 << 16)


def read_gmsh(path: Path) -> RawMesh:
    """Reads a Gmsh file. An element in several physical groups is listed once for each."""
    warnings.simplefilter("error", DeprecationWarning)  # by which older numpy reports a word among numbers
    version, sections = _open(path)
    by_name = {section.name: section for section in sections}
    of_nodes = by_name.get("Nodes") or by_name.get("ParametricNodes")
    if of_nodes is None or "Elements" not in by_name:
        raise InputError(f"{path} lacks the section $Nodes or $Elements; was the geometry meshed?")
    if version < 4:
        numbers, points = version2.read_nodes(of_nodes)
        runs = list(version2.read_elements(by_name["Elements"]))
    else:
        entities: version4.Entities = {}
        for name in filter(by_name.__contains__, ("Entities", "PartitionedEntities")):
            entities |= version4.read_entities(by_name[name], version == 4, entities)
        numbers, points = version4.read_nodes(of_nodes, version == 4)
        runs = list(version4.read_elements(by_name["Elements"], version == 4, entities))
    _number_anew_if_unsound(runs)
    runs = [run for run in runs if run.name != "vertex" and len(run.numbers)]
    has_groups, data = any(run.groups.any() for run in runs), _read_data(sections, "ElementData")
    blocks = []
    for name in dict.fromkeys(run.name for run in runs):
        own = [run for run in runs if run.name == name]
        block = _block(path, own, numbers)
        if version < 4:
            block.repeats = _in_a_further_group(block)
        if not has_groups:
            del block.fields[GROUPS]
        blocks.append((block, np.concatenate([run.numbers for run in own])))
    for name, (given, values) in data.items():
        placed = [_at(wanted, given, values) for _, wanted in blocks]
        covered = {b.kind.dimension for (b, _), (_, found) in zip(blocks, placed, strict=True) if found}
        for (block, _), (own_values, _) in zip(blocks, placed, strict=True):
            if block.kind.dimension in covered:
                block.fields[name] = own_values
    fields = {name: _at(numbers, *rows)[0] for name, rows in _read_data(sections, "NodeData").items()}
    listed = _NAME.findall(decoded(by_name["PhysicalNames"].body)) if "PhysicalNames" in by_name else []
    names = {(int(dimension), int(tag)): name.rstrip('" \t') for dimension, tag, name in listed}
    mesh = RawMesh(path, points, [block for block, _ in blocks], fields, names)
    if names and not has_groups and GROUPS not in data:
        mesh.warnings.append(
            f"{path} names physical groups, but none of its elements is in one. Gmsh leaves them out when "
            "it saves all elements in format 2; save in format 4.1, or without Mesh.SaveAll"
        )
    return mesh


def _open(path: Path) -> tuple[float, list[Section]]:
    data = read_bytes(path, None)
    head = _FORMAT.search(data)
    if head is None or (head[2] == b"1" and head[4] != b"\1\0\0\0"):
        raise InputError(f"{path} is not in Gmsh's format 2 or 4, as text or as little-endian binary")
    version, sections = float(head[1]), split_sections(path, data)
    for section in sections:
        section.is_binary = head[2] == b"1"
        section.size_type = f"<u{head[3].decode()}"
    return version, sections


def _number_anew_if_unsound(runs: list[Elements]) -> None:
    """Numbers the elements in their order if a writer counted from 0, or anew in each run.

    Its data then follow.
    """
    numbers = np.sort(np.concatenate([[0], *(run.numbers for run in runs if not run.is_repeat)]))
    if not np.diff(numbers).all():
        last = 0
        for run in runs:
            last += 0 if run.is_repeat else len(run.numbers)
            run.numbers = np.arange(last - len(run.numbers), last) + 1


def _places(wanted: Ints, given: Ints) -> Ints:
    """Where each wanted number last stands among the given ones, or -1."""
    if not len(given):
        return np.full(wanted.shape, -1)
    if (np.diff(given) == 1).all():
        places = wanted - given[0]
        return np.where((places >= 0) & (places < len(given)), places, -1)
    order = np.argsort(given, kind="stable")
    places = order[np.searchsorted(given[order], wanted, side="right") - 1]
    return np.where(given[places] == wanted, places, -1)


def _block(path: Path, runs: list[Elements], node_numbers: Ints) -> RawBlock:
    parts = [linear_block(path, run.name, run.nodes, {}) for run in runs]
    nodes = _places(np.vstack([part.nodes for part in parts]), node_numbers)
    fields = {
        GROUPS: np.concatenate([run.groups for run in runs]),
        ENTITIES: np.concatenate([run.entities for run in runs]),
    }
    repeats = np.repeat([run.is_repeat for run in runs], [len(run.numbers) for run in runs])
    return RawBlock(parts[0].kind, nodes, fields, repeats)


def _in_a_further_group(block: RawBlock) -> Bools:
    keys, repeats = keys_of(block.nodes), np.zeros(len(block.nodes), dtype=bool)
    repeats[np.unique(keys ^ scrambled(~block.fields[GROUPS]), return_index=True)[1]] = True
    repeats[np.unique(keys, return_index=True)[1]] = False
    return repeats


def _read_data(sections: list[Section], kind: str) -> dict[str, tuple[Ints, Floats]]:
    """Each field's node or element numbers and values. Later time steps follow the earlier ones."""
    parts: dict[str, list[tuple[Ints, Floats]]] = {}
    for section in (section for section in sections if section.name == kind):
        strings, _, integers = ([section.line() for _ in range(section.count_line())] for _ in range(3))
        if len(integers) < 3 or not all(re.fullmatch("[0-9]{1,18}", word) for word in integers[1:3]):
            raise section.fault("does not count its components and rows")
        name = strings[0].replace('"', "") if strings else kind
        parts.setdefault(name, []).append(section.numbered_rows(int(integers[2]), int(integers[1])))
    fields = {}
    for name, own in parts.items():
        numbers, values = zip(*(part for part in own if part[1].shape[1] == own[-1][1].shape[1]), strict=True)
        fields[name] = np.concatenate(numbers), np.vstack(values)
    return fields


def _at(wanted: Ints, given: Ints, values: Floats) -> tuple[Floats, bool]:
    """The values at these numbers, with NaN where there is none, and whether there is any."""
    places = _places(wanted, given)
    return np.vstack([values, np.full(values.shape[1], np.nan)])[places], bool((places >= 0).any())
