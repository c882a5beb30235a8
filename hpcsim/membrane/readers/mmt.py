"""myokit's .mmt files. The script that may follow the model is never run."""

import re
from typing import Any

from hpcsim.membrane.readers.conversion import equations_of
from hpcsim.membrane.readers.myokit_setup import import_myokit, parsing
from hpcsim.membrane.terms import Equations, Term, apply, number
from hpcsim.support.errors import InputError
from hpcsim.support.limits import CELL_MODEL_EVENTS, CELL_MODEL_LINES, CELL_MODEL_TERMS, CELL_MODEL_VARIABLES

# myokit would spell such a unit out factor by factor.
_HUGE_POWER = re.compile(r"\[[^\[\]\n]{0,200}\^\s*[-+]?(\d{3}|[\d.]+[eE]\+?\d)")
_PROSE = re.compile(r'#.*|:[ \t]*"""(?s:.*?)(?:"""|\Z)|:.*')
_UNIT = re.compile(r"\[[^\[\]\n]{0,200}\]")
_TERM = re.compile(r"[\w.]+")
_DEFINITION = re.compile(r"^[ \t]*(?:dot\(\w+\)|\w+)[ \t]*=(?!=)", re.MULTILINE)


def parse_mmt(text: str) -> Equations:
    """Parses a myokit file's text. The variable that is bound to `pace` follows the file's protocol."""
    text = re.split(r"^\[\[script\]\]", text, maxsplit=1, flags=re.MULTILINE)[0]
    _refuse_excess(text)
    with parsing():
        model, protocol, _ = import_myokit().parse(text.splitlines())
        if model is None:
            raise InputError("it has no [[model]] section")
        equations = equations_of(model)
    if protocol is not None and protocol.events():
        for pace in equations.with_role("bound to pace"):
            pace.define(_level(protocol.events(), equations.time))
            pace.roles.add("follows the protocol")
    return equations


def _refuse_excess(text: str) -> None:
    """Refuses a model beyond the limits by counting in its text, since parsing takes much longer."""
    CELL_MODEL_LINES.enforce(text.count("\n"), "its text")
    code, _, protocol = _PROSE.sub("", text).partition("[[protocol]]")
    if _HUGE_POWER.search(code):
        raise InputError("one of its units has a power of 100 or more")
    CELL_MODEL_VARIABLES.enforce(len(_DEFINITION.findall(code)), "its equations")
    CELL_MODEL_TERMS.enforce(len(_TERM.findall(_UNIT.sub("", code))), "its equations")
    CELL_MODEL_EVENTS.enforce(sum(bool(line.strip()) for line in protocol.splitlines()), "its protocol")


def _level(events: list[Any], time: Term) -> Term:
    """The term for a protocol's level.

    As in myokit, the event that began last sets it, and 0 once it is over.
    """
    level, latest = number(0), number(-float("inf"))
    for event in events:
        began = number(event.start())
        if event.period():
            count = apply("Floor", apply("ExactDivide", apply("Minus", time, began), event.period()))
            count = apply("Min", count, event.multiplier() - 1) if event.multiplier() else count
            began = apply("Plus", began, apply("Multiply", count, event.period()))
        is_latest = apply("And", apply("MoreEqual", time, event.start()), apply("MoreEqual", began, latest))
        own = apply("If", apply("Less", time, apply("Plus", began, event.duration())), event.level(), 0)
        level, latest = apply("If", is_latest, own, level), apply("If", is_latest, began, latest)
    return level
