"""Small CellML files, written from trees such as ("plus", "V", 2)."""


def mathml(tree):
    if isinstance(tree, str):
        return (
            f"<{tree}/>"
            if tree in ("pi", "exponentiale", "true", "false", "infinity")
            else f"<ci>{tree}</ci>"
        )
    if not isinstance(tree, tuple):
        return f'<cn cellml:units="dimensionless">{tree!r}</cn>'
    name, parts = tree[0], [mathml(operand) for operand in tree[1:]]
    if name == "diff":
        return f"<apply><diff/><bvar><ci>t</ci></bvar>{parts[0]}</apply>"
    if name == "piecewise":
        pieces = "".join(
            f"<piece>{x}{test}</piece>" for test, x in zip(parts[:-1:2], parts[1::2], strict=True)
        )
        return f"<piecewise>{pieces}<otherwise>{parts[-1]}</otherwise></piecewise>"
    if name in ("root", "log") and len(parts) == 2:
        qualifier = "degree" if name == "root" else "logbase"
        parts = [f"<{qualifier}>{parts[1]}</{qualifier}>", parts[0]]
    return f"<apply><{name}/>{''.join(parts)}</apply>"


def component(name, variables, *equations):
    """A variable is "name unit [initial value [in]]", and an equation a pair of trees."""
    keys = ("name", "units", "initial_value", "public_interface")
    given = [zip(keys, variable.split(), strict=False) for variable in variables]
    declared = "".join("<variable " + " ".join(f'{k}="{x}"' for k, x in pairs) + "/>" for pairs in given)
    math = "".join(mathml(("eq", *equation)) for equation in equations)
    return f'<component name="{name}">{declared}<math xmlns="http://www.w3.org/1998/Math/MathML">{math}</math></component>'


def cellml(version, *components, shared=()):
    """The shared variables connect the components a and b."""
    space, ends = f"http://www.cellml.org/cellml/{version}#", 'component_1="a" component_2="b"'
    pairs = "".join(f'<map_variables variable_1="{name}" variable_2="{name}"/>' for name in shared)
    start = f"<connection {ends}>" if version == "2.0" else f"<connection><map_components {ends}/>"
    units = "".join(
        f'<units name="{name}"><unit units="{unit}" prefix="milli"/></units>'
        for name, unit in (("ms", "second"), ("mV", "volt"))
    )
    body = units + "".join(components) + (f"{start}{pairs}</connection>" if shared else "")
    return f'<model name="m" xmlns="{space}" xmlns:cellml="{space}">{body}</model>'
