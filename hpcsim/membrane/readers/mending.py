"""Brings CellML, as it is really written, into the strict form that myokit reads."""

import itertools
from typing import Any

from lxml import etree

from hpcsim.membrane.readers.document import CELLML, Document, End
from hpcsim.membrane.readers.isolation import MATHML, equations_in, isolate, name_in, node
from hpcsim.support.errors import InputError

_ATTRIBUTES = {
    "model": {"name"},
    "component": {"name"},
    "units": {"name", "base_units"},
    "variable": {"name", "units", "initial_value"},
}
_SPELLINGS = {"meter": "metre", "liter": "litre"}


def _variables(document: Document) -> dict[End, Any]:
    components = document.all("component")
    return {(c.get("name"), v.get("name")): v for c in components for v in document.all("variable", c)}


def _connected(document: Document) -> dict[End, list[End]]:
    """For each variable, the one list of all that are connected with it."""
    sets = {end: [end] for end in _variables(document)}
    for ends in document.links:
        for component, name in ends:
            if (component, name) not in sets:
                raise InputError(f"{document.path} connects {component}.{name}, which it does not have")
        small, large = sorted((sets[end] for end in ends), key=len)
        if small is not large:
            large += small
            sets |= dict.fromkeys(small, large)
    return sets


def _named_by(document: Document, path: str) -> set[End]:
    components = document.all("component")
    return {(c.get("name"), (ci.text or "").strip()) for c in components for ci in c.iterfind(path)}


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def make_assignments(document: Document) -> None:
    """Gives each equation a variable or a derivative as its left side. Valid files need this too."""
    for wrapper in list(document.root.iter(f"{MATHML}semantics")):
        if len(wrapper):
            wrapper.getparent().replace(wrapper, wrapper[0])
    sets, variables = _connected(document), _variables(document)
    known = {end for end, variable in variables.items() if variable.get("initial_value", "").strip()}
    known |= _named_by(document, ".//{*}bvar/{*}ci") | _named_by(document, ".//{*}diff/../{*}ci")
    firsts = {end: members[0] for end, members in sets.items()}
    isolate(document.all("component"), lambda *end: firsts.get(end), {firsts.get(end) for end in known})
    for (component, name), variable in variables.items():
        start = variable.get("initial_value", "").strip()
        # myokit would convert no units here, and would let a constant follow the variable that it names.
        if (component, start) in variables:
            helper = _add_variable(document, variable, f"{name}_at_start")
            variable.set("initial_value", _start_from(helper, start))


def _add_variable(document: Document, like: Any, name: str) -> Any:
    """Adds a variable under a name that no file is likely to have. A clash is refused as any duplicate is."""
    return etree.SubElement(
        like.getparent(), document.tag("variable"), name=f"{name}_hpcsim", units=like.get("units", "")
    )


def _start_from(variable: Any, other: str) -> str:
    """Defines a variable as the other one's value at time 0, and returns its name."""
    left, right = (etree.Element(f"{MATHML}ci") for _ in range(2))
    left.text, right.text = variable.get("name"), other
    etree.SubElement(variable.getparent(), f"{MATHML}math").append(node("eq", left, node("initial", right)))
    return str(left.text)


def needs_rewiring(document: Document) -> bool:
    """Whether a document needs `rewire`.

    myokit takes no imports, and converts no state's initial value from a connected variable's unit.
    """
    if document.has_imports or not document.is_second:
        return document.has_imports
    sets, variables = _connected(document), _variables(document)
    starts = {sets[end][0]: v.get("units") for end, v in variables.items() if "initial_value" in v.attrib}
    states = _named_by(document, ".//{*}diff/../{*}ci") & variables.keys()
    return any(starts.get(sets[end][0]) not in (None, variables[end].get("units")) for end in states)


def rewire(document: Document) -> list[str]:
    """Makes all components siblings, feeds each variable from where it is defined, and returns warnings.

    Interfaces and encapsulation hold no mathematics. Nor do stray text and foreign elements.
    """
    root, variables, times = document.root, _variables(document), _named_by(document, ".//{*}bvar/{*}ci")
    inputs = {
        end for end, v in variables.items() if "in" in (v.get("public_interface"), v.get("private_interface"))
    }
    _tidy(document)
    assigned = {
        (component.get("name"), named[0]): named[1]
        for component in document.all("component")
        for equation in equations_in(component)
        if (named := name_in(equation[1])) is not None
    }
    links, said = [], []
    for members in {id(members): members for members in _connected(document).values()}.values():
        starts = {end: variables[end].attrib.pop("initial_value", "").strip() for end in members}
        givers = sorted((end for end in members if starts[end]), key=lambda end: end in inputs)
        source = max(members, key=lambda end: (end in assigned, [end] == givers[:1], end not in inputs))
        if not assigned.get(source, True) or times.intersection(members):
            ignored, givers = [end for end in givers if source in assigned or _number(starts[end]) != 0], []
        else:
            given = {
                end: (_number(starts[end]) or starts[end], variables[end].get("units")) for end in givers
            }
            ignored = [end for end in givers[1:] if given[end] != given[givers[0]]]
            if any(end not in inputs or givers[0] in inputs for end in ignored):
                names = " and ".join(".".join(end) for end in (givers[0], ignored[0]))
                raise InputError(
                    f"{document.path}: {names} are connected, and disagree on their initial value"
                )
        said += [
            f"the initial value of {'.'.join(end)} is ignored: it is defined elsewhere" for end in ignored
        ]
        links += [(source, end) for end in members if end != source]
        for giver in givers[:1]:
            start, is_alike = starts[giver], variables[giver].get("units") == variables[source].get("units")
            if giver != source and (_number(start) is None or not is_alike):
                # The value has to cross a connection of its own, which converts its unit.
                there = _add_variable(document, variables[giver], f"{giver[1]}_given")
                here, copy = (_add_variable(document, variables[source], f"{source[1]}_{k}") for k in "ab")
                there.set("initial_value", start)
                links.append(((giver[0], there.get("name")), (source[0], here.get("name"))))
                start = _start_from(copy, here.get("name"))
            variables[source].set("initial_value", start)
    for part in itertools.chain(*map(document.all, ("connection", "group", "encapsulation"))):
        root.remove(part)
    _connect(document, links)
    return said


def _connect(document: Document, links: list[tuple[End, End]]) -> None:
    """Writes the interfaces and connections. Each link leads from a source to a variable that it feeds."""
    fed = {end for _, end in links}
    for end, variable in _variables(document).items():
        if document.is_second:
            variable.set("interface", "public")
        else:
            variable.set("public_interface", "in" if end in fed else "out")
    pairs: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for (a, u), (b, v) in map(sorted, links):
        pairs.setdefault((a, b), []).append((u, v))
    for (a, b), names in pairs.items():
        connection = etree.SubElement(document.root, document.tag("connection"))
        holder = (
            connection if document.is_second else etree.SubElement(connection, document.tag("map_components"))
        )
        holder.attrib.update({"component_1": a, "component_2": b})
        for u, v in names:
            etree.SubElement(connection, document.tag("map_variables"), variable_1=u, variable_2=v)


def _tidy(document: Document) -> None:
    """Removes what holds no mathematics. A number's unit only serves checks, so it goes too."""
    defined = {units.get("name") for units in document.root.iter(document.tag("units"))}
    identifiers, seen = set(), set()
    for part in list(document.root.iter(f"{{{document.space}}}*")):
        kind = etree.QName(part).localname
        part.text = None
        for child in list(part):
            child.tail = None
            is_annotation = kind == "model" and child.tag.endswith("}RDF") and not document.is_second
            if not (child.tag.startswith((f"{{{CELLML}", MATHML)) or is_annotation):
                part.remove(child)
        for key, value in part.items():
            is_identifier = key.endswith("}id") and value not in identifiers and not document.is_second
            identifiers.update([value] * is_identifier)
            if not is_identifier and (key.startswith("{") or key not in _ATTRIBUTES.get(kind, {key})):
                del part.attrib[key]
        if part.get("units") in _SPELLINGS.keys() - defined:
            part.set("units", _SPELLINGS[part.get("units")])
    for units in list(document.root.iter(document.tag("units"))):
        key = (units.getparent(), units.get("name"), repr([sorted(unit.items()) for unit in units]))
        if key in seen:
            units.getparent().remove(units)
        seen.add(key)
    for number in document.root.iter(f"{MATHML}cn"):
        for name in [name for name in number.attrib if etree.QName(name).localname == "units"]:
            del number.attrib[name]
        number.set(document.tag("units"), "dimensionless")
