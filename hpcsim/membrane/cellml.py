"""CellML files as myokit models. myokit parses them, once imports are resolved and breaches mended."""

import copy
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from lxml import etree

from hpcsim.support.errors import InputError
from hpcsim.support.limits import CELL_MODEL_MEGABYTES
from hpcsim.support.text import read_bytes, refuse_entities

_MOST_IMPORTS = 500
_CELLML = "http://www.cellml.org/cellml/"
_MATHML = "{http://www.w3.org/1998/Math/MathML}"
_HREF = "{http://www.w3.org/1999/xlink}href"
_HUGE = re.compile(r"\s*[-+]?(0*[1-9]\d\d|[\d.]+[eE]\+?0*([2-9]|1\d))")
End = tuple[str, str]  # a component and one of its variables


class Document:
    """A model's XML, with its connections and its hierarchy taken out as plain data."""

    def __init__(self, path: Path, read: list[Path], within: tuple[Path, ...] = ()) -> None:
        """`read` collects the files."""
        if path in within or len(read) >= _MOST_IMPORTS:
            raise InputError(f"{path} imports itself, or is one of more than {_MOST_IMPORTS} imports")
        data, self.path = read_bytes(path, CELL_MODEL_MEGABYTES), path
        read.append(path)
        refuse_entities(path, data)
        parser = etree.XMLParser(
            remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True
        )
        try:
            self.root = etree.fromstring(data, parser)
        except etree.XMLSyntaxError as error:
            raise InputError(f"{path} is not valid XML: {error.msg}") from None
        self.space = etree.QName(self.root).namespace or ""
        if not self.space.startswith(_CELLML):
            raise InputError(f"{path} is no CellML model")
        for unit in self.root.iter(self._tag("unit")):
            if any(_HUGE.match(unit.get(key, "")) for key in ("exponent", "prefix")):
                raise InputError(f"{path}: the unit '{unit.get('units')}' has a power of 100 or more")
        self.is_second = self.space.endswith("2.0#")
        self.links = [link for connection in self._all("connection") for link in self._links(connection)]
        self.children: dict[str, list[str]] = {}
        for group in [*self._all("encapsulation"), *self._all("group")]:
            kinds = [entry.get("relationship") for entry in self._all("relationship_ref", group)]
            for parent in (
                group.iter(self._tag("component_ref")) if self.is_second or "encapsulation" in kinds else ()
            ):
                names = [child.get("component") for child in self._all("component_ref", parent)]
                self.children.setdefault(parent.get("component"), []).extend(names)
        self.has_imports = bool(self._all("import"))
        for element in self._all("import"):
            self._take(element, Document(self._target(element), read, (*within, path)), f"import{len(read)}_")
            self.root.remove(element)

    def _tag(self, name: str) -> str:
        return f"{{{self.space}}}{name}"

    def _all(self, name: str, parent: Any = None) -> list[Any]:
        return list((self.root if parent is None else parent).findall(self._tag(name)))

    def _links(self, connection: Any) -> Iterator[tuple[End, End]]:
        for pair in [connection] if self.is_second else self._all("map_components", connection):
            for names in self._all("map_variables", connection):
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
        """The components and units that an import names. The other file's own units get a prefix."""
        if other.is_second != self.is_second:
            raise InputError(f"{self.path} imports {other.path}, which has another version of CellML")
        own = {units.get("name") for units in other.root.iter(other._tag("units"))}
        for part in other.root.iter():
            part.tag = part.tag.replace(other.space, self.space)
            for key, value in part.items():
                is_unit = etree.QName(key).localname == "units" or (
                    key == "name" and part.tag == self._tag("units")
                )
                del part.attrib[key]
                part.set(
                    key.replace(other.space, self.space),
                    prefix + value if is_unit and value in own else value,
                )
        self.root.extend(self._all("units", other.root))
        for wanted in self._all("units", element):
            alias = etree.SubElement(self.root, self._tag("units"), name=wanted.get("name", ""))
            etree.SubElement(alias, self._tag("unit"), units=prefix + wanted.get("units_ref", ""))
        components = {part.get("name"): part for part in self._all("component", other.root)}
        for wanted in self._all("component", element):
            top, taken = (
                wanted.get("component_ref"),
                {part.get("name") for part in self.root.iter(self._tag("component"))},
            )
            family = [top]
            for name in family:
                family += [child for child in other.children.get(name, []) if child not in family]
            names = {name: f"{wanted.get('name')}_{name}" if name in taken else name for name in family} | {
                top: wanted.get("name", "")
            }
            for name, new in names.items():
                if name not in components:
                    raise InputError(f"{self.path} imports the component '{name}', which {other.path} lacks")
                self.root.append(copy.deepcopy(components[name]))
                self.root[-1].set("name", new)
                self.children.setdefault(new, []).extend(
                    names[child] for child in other.children.get(name, [])
                )
            self.links += [
                ((names[a], u), (names[b], v)) for (a, u), (b, v) in other.links if a in names and b in names
            ]

    def rewire(self) -> None:
        """Makes all components siblings, and feeds each variable straight from where it is defined.

        Interfaces and encapsulation hold no mathematics. Nor do stray text and foreign elements.
        """
        for part in list(self.root.iter()):
            if part.tag.startswith(f"{{{_CELLML}"):
                part.text = part.tail = None
            elif part.tag == f"{_MATHML}math":
                part.tail = None
        self._give_numbers_units()
        for part in itertools.chain(*map(self._all, ("connection", "group", "encapsulation"))):
            self.root.remove(part)
        variables = {
            (c.get("name"), v.get("name")): v
            for c in self._all("component")
            for v in self._all("variable", c)
        }
        defined = {(c.get("name"), name) for c in self._all("component") for name in _assigned(c)}
        sets = {end: [end] for end in variables}
        for ends in self.links:
            for component, name in ends:
                if (component, name) not in sets:
                    raise InputError(f"{self.path} connects {component}.{name}, which it does not have")
            if sets[ends[0]] is not sets[ends[1]]:
                joined = sets[ends[0]] + sets[ends[1]]
                sets |= dict.fromkeys(joined, joined)
        pairs: dict[tuple[str, str], list[tuple[str, str]]] = {}
        for members in {id(members): members for members in sets.values()}.values():
            source = max(
                members,
                key=lambda end: (
                    end in defined,
                    "initial_value" in variables[end].attrib,
                    "in" not in variables[end].attrib.values(),
                ),
            )
            self._give_start(variables[source], [variables[end] for end in members])
            for end in members:
                variables[end].attrib.pop("private_interface", None)
                variables[end].set(
                    *(
                        ("interface", "public")
                        if self.is_second
                        else ("public_interface", "out" if end == source else "in")
                    )
                )
                if end != source:
                    (a, u), (b, v) = sorted([source, end])
                    pairs.setdefault((a, b), []).append((u, v))
        for (a, b), names in pairs.items():
            connection = etree.SubElement(self.root, self._tag("connection"))
            holder = (
                connection if self.is_second else etree.SubElement(connection, self._tag("map_components"))
            )
            holder.attrib.update({"component_1": a, "component_2": b})
            for u, v in names:
                etree.SubElement(connection, self._tag("map_variables"), variable_1=u, variable_2=v)

    def _give_numbers_units(self) -> None:
        """A number's unit only serves checks, so a missing one changes no value."""
        for number in self.root.iter(f"{_MATHML}cn"):
            given = [
                number.attrib.pop(key) for key in list(number.attrib) if etree.QName(key).localname == "units"
            ]
            number.set(self._tag("units"), given[0] if given else "dimensionless")

    def _give_start(self, source: Any, members: list[Any]) -> None:
        given = {
            (part.attrib.pop("initial_value"), part.get("units"))
            for part in members
            if "initial_value" in part.attrib
        }
        if len(given) > 1 or any(units != source.get("units") for _, units in given):
            raise InputError(
                f"{self.path}: the connected variables '{source.get('name')}' disagree on their initial value"
            )
        for value, _ in given:
            source.set("initial_value", value)


def _assigned(component: Any) -> Iterator[str]:
    """The variables on the left of its equations."""
    for equation in component.findall(f"{_MATHML}math/{_MATHML}apply"):
        for left in equation[1:2]:
            yield from ((name.text or "").strip() for name in [left, *left] if name.tag == f"{_MATHML}ci")


def read_cellml(path: Path) -> tuple[Any, list[Path], list[str]]:
    """The model, the files that it came from, and warnings. myokit has to be imported already."""
    from myokit.formats.cellml import v1, v2

    files: list[Path] = []
    document = Document(path, files)

    def parsed() -> tuple[Any, list[str]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = (v2 if document.is_second else v1).CellMLParser().parse(document.root)
            model.validate()
            return model.myokit_model(), list(
                dict.fromkeys(f"{path.name}: {entry.message}" for entry in caught)
            )[:5]

    breaches = []
    if not document.has_imports:
        try:
            model, said = parsed()
            return model, files, said
        except (v1.CellMLParsingError, v2.CellMLParsingError, v1.CellMLError, v2.CellMLError) as error:
            breaches = [f"{path.name} breaks CellML's rules, but not in its mathematics: {error}"]
    document.rewire()
    model, said = parsed()
    return model, files, breaches + said
