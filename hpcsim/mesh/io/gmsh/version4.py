"""Nodes and elements in Gmsh's formats 4.0 and 4.1, where physical groups belong to geometrical entities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcsim.mesh.io.gmsh.sections import Elements, Section, element_type
from hpcsim.support.arrays import Floats, Ints


class Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry, or one partition's share of it."""

    tag: int  # in the geometry
    groups: list[int]
    is_cut: bool = False  # it lies between two partitions, and is no part of the geometry


Entities = dict[tuple[int, int], Entity]


def read_entities(section: Section, is_old: bool, parents: Entities) -> Entities:
    """Reads $Entities or $PartitionedEntities, keyed by dimension and tag. `is_old` means format 4.0."""
    is_partitioned, entities = section.name == "PartitionedEntities", {}
    if is_partitioned:
        section.size()
        section.ints(2 * section.size())  # the ghost entities
    for dimension, count in enumerate(section.sizes(4).tolist()):
        for _ in range(count):
            tag = int(section.ints(1)[0])
            parent = (dimension, tag)
            if is_partitioned:
                parent = (int(section.ints(1)[0]), int(section.ints(1)[0]))
                section.ints(section.size())
            section.floats(6 if dimension or is_old else 3)
            # A negative tag only turns the entity around.
            groups = list(dict.fromkeys(np.abs(section.ints(section.size())).tolist()))
            section.ints(section.size() if dimension else 0)
            groups = parents[parent].groups if parent in parents else groups
            entities[dimension, tag] = Entity(parent[1], groups, is_cut=parent[0] != dimension)
    return entities


def _block_heads(section: Section, is_old: bool) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, third number and count. The caller reads the block's rows."""
    for _ in range(section.sizes(2 if is_old else 4)[0]):
        first, second, third = section.ints(3).tolist()
        dimension, tag = (second, first) if is_old else (first, second)
        yield dimension, tag, third, section.size()
    section.finish()


def read_nodes(section: Section, is_old: bool) -> tuple[Ints, Floats]:
    numbers: list[Ints] = [np.empty(0, dtype=np.int64)]
    points = [np.empty((0, 3))]
    for dimension, _, is_parametric, count in _block_heads(section, is_old):
        width = 3 + bool(is_parametric) * min(3, max(0, dimension))
        if is_old:
            own, rows = section.numbered_rows(count, width)
        else:
            own, rows = section.sizes(count), section.floats(count * width).reshape(count, width)
        numbers.append(own)
        points.append(rows[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def read_elements(section: Section, is_old: bool, entities: Entities) -> Iterator[Elements]:
    for dimension, tag, code, count in _block_heads(section, is_old):
        name, size = element_type(section.path, code)
        rows = (section.ints if is_old else section.sizes)(count * (1 + size)).reshape(count, 1 + size)
        entity = entities.get((dimension, tag), Entity(tag, []))
        for index, group in enumerate([] if entity.is_cut else entity.groups or [0]):
            tags = np.full(count, entity.tag), np.full(count, group)
            yield Elements(name, rows[:, 0], rows[:, 1:], *tags, is_repeat=index > 0)
