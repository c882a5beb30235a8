"""From a file's tags and groups to regions and boundaries.

A facet is kept once for each boundary that it is in. A cell is kept once, so groups that overlap are cut
into regions that do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.groups import Groups
from hpcsim.mesh.io.raw import TAGS, RawBlock, RawMesh
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import allgather_rows, on_any_rank
from hpcsim.support.arrays import Bools, Floats, Ints, scrambled
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.limits import REGIONS


@dataclass
class Regions:
    """The cells, each listed once and tagged with its region."""

    cells: list[CellBlock]
    tags: dict[str, int]
    groups: Groups
    duplicates: int  # how many rows listed a cell again, other than for a further group


def as_field(data: Any) -> Floats:
    values = np.asarray(data, dtype=float)
    return values[:, 0] if values.shape[1:] == (1,) else values


def tagged_blocks(mesh: RawMesh, dimension: int, choices: Sequence[str]) -> list[tuple[CellBlock, Bools]]:
    """A block for each kind of cell of a dimension, with its repeats.

    The tags are taken from the first field among `choices` that the cells have.
    """
    chosen = [block for block in mesh.blocks if block.kind.dimension == dimension]
    tag_field = next((name for name in choices if any(name in block.fields for block in chosen)), TAGS)
    names = [
        name
        for block in chosen[:1]
        for name in block.fields
        if ":" not in name
        and name != tag_field
        and all(name in other.fields or other.is_repeat.all() for other in chosen)
    ]
    blocks = []
    for kind in dict.fromkeys(block.kind for block in chosen):
        parts = [block for block in chosen if block.kind is kind]
        nodes, repeats = np.vstack([p.nodes for p in parts]), np.concatenate([p.is_repeat for p in parts])
        keys = keys_of(nodes) if repeats.any() else None
        fields = {name: _joined(parts, name, keys) for name in names}
        tags = np.nan_to_num(_joined(parts, tag_field, keys))
        if tags.ndim > 1 or np.abs(tags).max() > 2**31 - 1:
            raise InputError(f"{mesh.path}: the field '{tag_field}' holds no tags")
        blocks.append((CellBlock(kind, nodes, tags.astype(np.int32), fields), repeats))
    return blocks


def _joined(parts: list[RawBlock], name: str, keys: Any) -> Floats:
    """Joins a field of the parts, with NaN where one lacks it.

    With `keys`, a repeat of the cell fills the gap.
    """
    given = [as_field(part.fields[name]) if name in part.fields else None for part in parts]
    shape = next((values.shape[1:] for values in given if values is not None), ())
    if any(values is not None and values.shape[1:] != shape for values in given):
        raise InputError(f"the mesh's field '{name}' has a varying number of components")
    values = np.concatenate(
        [
            np.full((len(p.nodes), *shape), np.nan) if v is None else v
            for p, v in zip(parts, given, strict=True)
        ]
    )
    if keys is not None and (lacks := np.isnan(values).reshape(len(values), -1).all(axis=1)).any():
        order = np.lexsort((lacks, keys))
        values[lacks] = values[order[np.searchsorted(keys[order], keys[lacks])]]
    return values


def tag_fields(mesh: MeshSlice) -> dict[str, list[int]]:
    """The cell fields that could number regions, each with its few whole numbers. Collective."""
    found = {}
    for name, values in mesh.cells[0].fields.items():
        if values.ndim > 1 or any(name not in block.fields for block in mesh.cells):
            continue
        own = np.unique(np.concatenate([block.fields[name] for block in mesh.cells]).astype(float))
        are_tags = len(own) <= REGIONS.most and (own == own.round()).all() and (np.abs(own) < 2**31).all()
        if not on_any_rank(mesh.comm, not are_tags):
            found[name] = np.unique(allgather_rows(mesh.comm, own)).astype(int).tolist()
    return {name: tags for name, tags in found.items() if len(tags) <= REGIONS.most}


def tagged_by(mesh: MeshSlice, name: str) -> MeshSlice:
    """The mesh with the numbers of one of its cell fields in place of its regions. Collective.

    A field that is missing only gives a warning, for converting a mesh by its tags uses their field up.
    """
    choices = tag_fields(mesh)
    if name not in choices:
        doubt = f"mesh.tags: the converted mesh keeps its regions, for it has no cell field '{name}' of tags"
        return replace(mesh, warnings=[*mesh.warnings, doubt + f"; {suggest(name, choices)}" * bool(choices)])
    cells = [replace(block, tags=block.fields[name].astype(np.int32)) for block in mesh.cells]
    return replace(mesh, cells=cells, regions={str(tag): tag for tag in choices[name]}, groups={})


def tag_names(mesh: RawMesh, blocks: Sequence[CellBlock]) -> dict[str, int]:
    """The tags by name.

    A tag without a name goes by its number, and a name that is taken has the number added.
    """
    present = sorted(
        {(block.kind.dimension, tag) for block in blocks for tag in np.unique(block.tags).tolist()}
    )
    named, names = {mesh.names[key] for key in present if key in mesh.names}, {}
    for key in present:
        name = mesh.names.get(key, str(key[1]))
        is_taken = name in names or (key not in mesh.names and name in named)
        names[f"{name}_{key[1]}" if is_taken else name] = key[1]
    return names


def find_regions(mesh: RawMesh, listed: list[tuple[CellBlock, Bools]]) -> Regions:
    """Gives each cell one region.

    A cell that is listed with several tags goes to the one with the fewest cells.
    """
    blocks, repeats = [block for block, _ in listed], np.concatenate([own for _, own in listed])
    keys, tags = (
        np.concatenate(part) for part in zip(*((keys_of(b.nodes), b.tags) for b in blocks), strict=True)
    )
    values, of_rows, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.argsort(sizes[of_rows], kind="stable")
    _, firsts, cell_of = np.unique(keys[order], return_index=True, return_inverse=True)
    kept, names = order[firsts], tag_names(mesh, blocks)
    groups: Groups = {}
    if repeats.any():
        # Each pair of a cell and one of its tags, once.
        cells, members = np.divmod(np.unique(cell_of * len(values) + of_rows[order]), len(values))
        name_of = {tag: name for name, tag in names.items()}
        named = [(name_of[tag], tag, size) for tag, size in zip(values.tolist(), sizes.tolist(), strict=True)]
        tags[kept], names, groups = _cut_apart(cells, members, of_rows[kept], named)
    is_kept = np.zeros(len(keys), dtype=bool)
    is_kept[kept] = True
    ends, regions = np.cumsum([len(block) for block in blocks])[:-1], []
    for block, own_tags, chosen in zip(blocks, np.split(tags, ends), np.split(is_kept, ends), strict=True):
        regions.append(CellBlock(block.kind, block.nodes, own_tags, block.fields).subset(chosen))
    present = set(np.unique(tags[kept]).tolist())
    names = {name: tag for name, tag in names.items() if tag in present}
    return Regions(regions, names, groups, max(0, int((~repeats).sum()) - len(kept)))


def _cut_apart(
    cells: Ints, members: Ints, smallest: Ints, named: list[tuple[str, int, int]]
) -> tuple[Ints, dict[str, int], Groups]:
    """The cells' tags, the regions, and the groups. Cells that are in the same groups form a region.

    `cells`, which rise, and `members` pair each cell with its groups, as indices into `named`. That holds a
    group's name, tag and size. A region keeps the name and tag of its `smallest` group if no other has a
    claim to them, and is otherwise named like "left+top".
    """
    starts = np.searchsorted(cells, np.arange(len(smallest) + 1))
    signatures = np.add.reduceat(scrambled(members), starts[:-1])
    examples, region_of = np.unique(signatures, return_index=True, return_inverse=True)[1:]
    claims, next_tag = np.bincount(smallest[examples]), max(tag for _, tag, _ in named) + 1
    regions: dict[str, int] = {}
    parts: dict[int, list[str]] = {}
    overlapping: set[int] = set()
    region_tags = []
    for cell in examples.tolist():
        own = members[starts[cell] : starts[cell + 1]].tolist()
        name, tag, _ = named[smallest[cell]]
        if len(own) > 1 and claims[smallest[cell]] > 1:
            name, tag, next_tag = "+".join(named[k][0] for k in own), next_tag, next_tag + 1
        regions[name] = tag
        region_tags.append(tag)
        overlapping.update(own if len(own) > 1 else [])
        for k in own:
            parts.setdefault(k, []).append(name)
    groups = {named[k][0]: sorted(parts[k]) for k in sorted(overlapping, key=lambda k: (-named[k][2], -k))}
    return np.array(region_tags)[region_of], dict(sorted(regions.items(), key=lambda entry: entry[1])), groups
