"""A CellML file's XML, with the components and units that it imports."""

import copy
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from lxml import etree

from hpcsim.support.errors import InputError
from hpcsim.support.limits import (
    CELL_MODEL_IMPORTS,
    CELL_MODEL_MEGABYTES,
    CELL_MODEL_TERMS,
    CELL_MODEL_VARIABLES,
)
from hpcsim.support.text import read_bytes, refuse_entities

CELLML = "http://www.cellml.org/cellml/"
_HREF = "{http://www.w3.org/1999/xlink}href"
_HUGE = re.compile(r"\s*[-+]?(0*[1-9]\d\d|[\d.]+[eE]\+?0*([2-9]|1\d))")
End = tuple[str, str]  # a component and one of its variables


class Document:
    """A model's XML, with its connections and its hierarchy taken out as plain data."""

    def __init__(self, path: Path, read: list[Path], within: tuple[Path, ...] = ()) -> None:
        """Reads a file and its imports. Each file that is read is appended to `read`."""
        if path in within:
            raise InputError(f"{path} imports itself")
        data, self.path = read_bytes(path, CELL_MODEL_MEGABYTES), path
        read.append(path)
        CELL_MODEL_IMPORTS.enforce(len(read) - 1, read[0])
        CELL_MODEL_MEGABYTES.enforce(math.ceil(sum(file.stat().st_size for file in read) / 1e6), read[0])
        refuse_entities(path, data)
        # CellML 1.1 only adds to 1.0, and files of 1.0 use some of that.
        data = data.replace(f"{CELLML}1.0#".encode(), f"{CELLML}1.1#".encode())
        parser = etree.XMLParser(
            remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True
        )
        try:
            self.root = etree.fromstring(data, parser)
        except etree.XMLSyntaxError as error:
            raise InputError(f"{path} is not valid XML: {error.msg}") from None
        self.space = etree.QName(self.root).namespace or ""
        if not self.space.startswith(CELLML):
            raise InputError(f"{path} is no CellML model")
        for unit in self.root.iter(self.tag("unit")):
            if any(_HUGE.match(unit.get(key, "")) for key in ("exponent", "prefix")):
                raise InputError(f"{path}: the unit '{unit.get('units')}' has a power of 100 or more")
        self._counts = {"variable": 0, "component": 0, "units": 0, "map_variables": 0, "terms": 0}
        self._count(self.root)
        self.is_second = self.space.endswith("2.0#")
        self.links = [link for connection in self.all("connection") for link in self._links(connection)]
        self.children: dict[str, list[str]] = {}
        for group in [*self.all("encapsulation"), *self.all("group")]:
            kinds = [entry.get("relationship") for entry in self.all("relationship_ref", group)]
            for parent in (
                group.iter(self.tag("component_ref")) if self.is_second or "encapsulation" in kinds else ()
            ):
                names = [child.get("component") for child in self.all("component_ref", parent)]
                self.children.setdefault(parent.get("component"), []).extend(names)
        self.has_imports = bool(self.all("import"))
        for element in self.all("import"):
            self._take(element, Document(self._target(element), read, (*within, path)), f"import{len(read)}_")
            self.root.remove(element)

    def tag(self, name: str) -> str:
        return f"{{{self.space}}}{name}"

    def all(self, name: str, parent: Any = None) -> list[Any]:
        return list((self.root if parent is None else parent).findall(self.tag(name)))

    def _count(self, element: Any) -> None:
        """Holds the document to the limits as it grows."""
        for name in self._counts:
            tags = ("{*}ci", "{*}cn", "{*}apply") if name == "terms" else (f"{{*}}{name}",)
            self._counts[name] += sum(1 for _ in element.iter(*tags))
            limit = CELL_MODEL_TERMS if name == "terms" else CELL_MODEL_VARIABLES
            limit.enforce(
                self._counts[name], self.path if name in ("terms", "variable") else f"{self.path}: <{name}>"
            )

    def _links(self, connection: Any) -> Iterator[tuple[End, End]]:
        pairs = self.all("map_components", connection) or [connection]
        if len(pairs) > 1:
            raise InputError(
                f"{self.path}, line {connection.sourceline}: a connection has one <map_components>"
            )
        for pair in pairs:
            for names in self.all("map_variables", connection):
                first, second = ((pair.get(f"component_{k}"), names.get(f"variable_{k}")) for k in (1, 2))
                yield first, second

    def _target(self, element: Any) -> Path:
        href = element.get(_HREF, "")
        if urlparse(href).scheme or not href:
            raise InputError(
                f"{self.path} imports '{href}'; only files beside it can be imported, by a relative path"
            )
        return (self.path.parent / unquote(href)).resolve()

    def _take(self, element: Any, other: "Document", prefix: str) -> None:
        """Copies in the components and units that an import names.

        The other file's own units get a prefix.
        """
        if other.is_second != self.is_second:
            raise InputError(f"{self.path} imports {other.path}, which has another version of CellML")
        own = {units.get("name") for units in other.root.iter(other.tag("units"))}
        for part in other.root.iter():
            part.tag = part.tag.replace(other.space, self.space)
            for key, value in part.items():
                is_unit = etree.QName(key).localname == "units" or (
                    key == "name" and part.tag == self.tag("units")
                )
                del part.attrib[key]
                part.set(
                    key.replace(other.space, self.space),
                    prefix + value if is_unit and value in own else value,
                )
        for units in self.all("units", other.root):
            self._count(units)
            self.root.append(units)
        for wanted in self.all("units", element):
            alias = etree.SubElement(self.root, self.tag("units"), name=wanted.get("name", ""))
            etree.SubElement(alias, self.tag("unit"), units=prefix + wanted.get("units_ref", ""))
        components = {part.get("name"): part for part in self.all("component", other.root)}
        taken = {part.get("name") for part in self.root.iter(self.tag("component"))}
        links: dict[str, list[tuple[End, End]]] = {}
        for link in other.links:
            links.setdefault(link[0][0], []).append(link)
        for wanted in self.all("component", element):
            family = [top := wanted.get("component_ref")]
            names = {top: wanted.get("name", "")}
            for name in family:
                if name not in components:
                    raise InputError(f"{self.path} imports the component '{name}', which {other.path} lacks")
                for child in other.children.get(name, []):
                    family += [child] * (child not in names)
                    names.setdefault(child, f"{names[top]}_{child}" if child in taken else child)
            taken.update(names.values())
            for name, new in names.items():
                self._count(components[name])
                self.root.append(part := copy.deepcopy(components[name]))
                part.set("name", new)
                self.children.setdefault(new, []).extend(
                    names[child] for child in other.children.get(name, [])
                )
                self.links += [
                    ((new, u), (names[b], v)) for (_, u), (b, v) in links.get(name, []) if b in names
                ]
