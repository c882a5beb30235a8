"""The functions in cell models: random expressions against an interpreter, and the limits of 0/0."""

import itertools
import math
import operator
import random

import numpy as np
import pytest
from cellml_text import cellml, component
from scipy.special import exprel

from hpcsim.job.tissue.membrane import read_cell
from hpcsim.membrane.compiled import Membrane

RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan", "csch": "sinh", "sech": "cosh", "coth": "tanh"}
RELATIONS = {"eq": "==", "neq": "!=", "gt": ">", "lt": "<", "geq": ">=", "leq": "<="}
UNARY = {"exp": math.exp, "ln": math.log, "abs": abs, "floor": math.floor, "ceiling": math.ceil}
for reciprocal, plain in RECIPROCALS.items():
    function, inverse = getattr(math, plain), getattr(math, f"a{plain}")
    UNARY |= {plain: function, reciprocal: lambda x, f=function: 1 / f(x)}
    UNARY |= {f"arc{plain}": inverse, f"arc{reciprocal}": lambda x, f=inverse: f(1 / x)}


def chained(test):
    return lambda *x: all(itertools.starmap(test, itertools.pairwise(x)))


MATHML = UNARY | {
    "plus": lambda *x: sum(x),
    "times": lambda *x: math.prod(x),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": operator.truediv,
    "power": math.pow,
    "rem": math.fmod,
    "quotient": lambda a, b: math.trunc(a / b),
    "root": lambda x, n=2: -math.pow(-x, 1 / n) if x < 0 and n % 2 == 1 else math.pow(x, 1 / n),
    "log": lambda x, base=10: math.log(x, base),
    "factorial": lambda x: math.factorial(int(x)) if x in range(30) else math.nan,
    "min": min,
    "max": max,
    "piecewise": lambda *x: next((v for test, v in zip(x[:-1:2], x[1::2], strict=True) if test), x[-1]),
    "and": lambda *x: all(x),
    "or": lambda *x: any(x),
    "xor": lambda *x: sum(x) % 2 == 1,
    "not": operator.not_,
    **{
        name: chained(getattr(operator, name.replace("eq", "e") if name != "eq" else name))
        for name in RELATIONS
    },
}
# myokit's spelling of those that it has. Its quotient and remainder are rounded down.
INFIX = {"plus": "+", "minus": "-", "times": "*", "divide": "/", "power": "^", "rem": "%", "quotient": "//"}
INFIX |= RELATIONS | {"and": "and", "or": "or"}
CALLS = {name: name for name in ("exp", "abs", "floor", "sin", "cos", "tan", "log", "piecewise")}
CALLS |= {"not": "not ", "ln": "log", "ceiling": "ceil", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
MYOKIT = {name: MATHML[name] for name in INFIX | CALLS} | {"rem": operator.mod, "quotient": operator.floordiv}
LOGIC = {*RELATIONS, "and", "or", "xor", "not"}
# The states a, b and c in turn. Halves and whole numbers make ties and exact multiples.
POINTS = np.array([[-7, 3, 0.5], [0.25, -2, 3], [2, 2, -0.75], [-0.5, -3, 4], [5, 0.125, -1.5], [49, 49, 1]])


def random_tree(rng, name, functions, depth):
    def operand(is_condition=False):
        if not is_condition and (depth <= 0 or rng.random() < 0.5):
            return rng.choice(["a", "b", "c", "a", "b", "c", 2, 3, -3, 0.5, 7])
        names = [name for name in functions if (name in LOGIC) == is_condition]
        names = [name for name in names if depth > 0 or name in RELATIONS]
        return random_tree(rng, rng.choice(names), functions, depth - 1)

    most = 4 if functions is MATHML else 2
    if name == "piecewise":
        return (name, operand(True), operand(), operand(True), operand(), operand())
    if name in ("plus", "times", "min", "max", "and", "or", "xor", "eq", "gt", "lt", "geq", "leq"):
        count = rng.randint(2, most)
    elif name in ("minus", "root", "log") and functions is MATHML:
        count = rng.randint(1, 2)
    else:
        count = 1 if name in (*UNARY, "not", "factorial") else 2
    return (name, *(operand(name in LOGIC - RELATIONS.keys()) for _ in range(count)))


def value(tree, point, functions, error=0.0):
    """With this relative error in each result that is not exact anyway."""
    if not isinstance(tree, tuple):
        return float(point["abc".index(tree)] if isinstance(tree, str) else tree)
    result = functions[tree[0]](*(value(part, point, functions, error) for part in tree[1:]))
    if not abs(result) < 1e100:
        raise OverflowError
    is_exact = tree[0] in {
        *LOGIC,
        "floor",
        "ceiling",
        "quotient",
        "piecewise",
        "min",
        "max",
        "abs",
        "factorial",
    }
    is_exact |= tree[0] in ("plus", "minus", "times", "rem") and (64 * result) % 1 == 0
    return result if is_exact else result * (1 + error)


def expected(tree, point, functions):
    """NaN where it is undefined, or where round-off decides."""
    try:
        exact, *others = (value(tree, point, functions, error) for error in (0.0, 1e-11, -1e-11))
    except (ValueError, ArithmeticError):
        return math.nan
    return exact if others == pytest.approx([exact] * 2, rel=1e-7, abs=1e-9) else math.nan


def myokit_text(tree):
    if not isinstance(tree, tuple):
        return f"({tree})"
    parts = list(map(myokit_text, tree[1:]))
    return (
        f"({f' {INFIX[tree[0]]} '.join(parts)})"
        if tree[0] in INFIX
        else f"({CALLS[tree[0]]}({', '.join(parts)}))"
    )


def loaded(path, text, **keys):
    path.write_text(text)
    chosen = read_cell({"file": str(path), **keys})
    return Membrane(chosen.model, "euler", 1.0, chosen.changes)


def observed(tmp_path, trees, is_cellml):
    """The compiled values of the trees at the points."""
    # Adding 0 c keeps each from being a constant, which cannot be observed.
    named = {f"x{k}": ("plus", tree, ("times", 0, "c")) for k, tree in enumerate(trees)}
    if is_cellml:
        variables = ["t ms", "V mV -80", *(f"{name} dimensionless 1" for name in "abc")]
        variables += [f"{name} dimensionless" for name in named]
        equations = [*((("diff", name), 0) for name in "Vabc"), *named.items()]
        cell = loaded(tmp_path / "m.cellml", cellml("2.0", component("m", variables, *equations)))
    else:
        lines = ["[[model]]", "m.V = -80", *(f"m.{name} = 1" for name in "abc"), "[m]", "t = 0 bind time"]
        lines += [
            *(f"dot({name}) = 0" for name in "Vabc"),
            *(f"{x} = {myokit_text(named[x])}" for x in named),
        ]
        cell = loaded(tmp_path / "m.mmt", "\n".join(lines))
    return np.array([cell.observe(name, np.full(len(POINTS), -80.0), POINTS.T.copy(), 0) for name in named])


@pytest.mark.parametrize("functions", [MATHML, MYOKIT], ids=["cellml", "mmt"])
def test_random_expressions_have_their_formats_meaning(tmp_path, functions, seed=1):
    rng, trees, answers = random.Random(seed), [], []
    for name, depth in itertools.product(functions, (0, 2)):
        found = [math.nan]
        while np.isnan(found).all():
            tree = random_tree(rng, name, functions, depth)
            tree = ("piecewise", tree, 1, 0) if name in LOGIC else tree
            found = [expected(tree, point, functions) for point in POINTS]
        trees.append(tree)
        answers.append(found)
    for tree, ours, right in zip(
        trees, observed(tmp_path, trees, functions is MATHML), np.array(answers), strict=True
    ):
        assert ours[~np.isnan(right)] == pytest.approx(right[~np.isnan(right)], rel=1e-7, abs=1e-9), tree


def test_functions_keep_their_range(tmp_path):
    """At the last point, where a and b are 49 and c is 1."""
    large, tiny, zero = ("times", 1000, "c"), ("times", 1e-20, "c"), ("minus", "a", "b")
    cases = {
        ("tanh", large): 1,
        ("coth", ("minus", large)): -1,
        ("sech", large): 0,
        ("csch", large): 0,
        **{(name, tiny): 1e-20 for name in ("sinh", "tanh", "arcsinh", "arctanh")},
        ("arcsinh", ("times", -1e200, "c")): math.asinh(-1e200),
        ("ln", ("exp", ("times", 705, "c"))): 705,
        ("exp", ("minus", large)): 0,
        ("exp", ("ln", zero)): 0,
        ("power", zero, 0): 1,
        ("power", -2, ("times", 11, "c")): -2048,
        ("root", ("times", -8, "c"), 3): -2,
        ("floor", ("divide", "a", 49)): 1,
        ("quotient", "a", -49): -1,
        ("divide", ("exp", large), ("plus", 1, ("exp", large))): 1,
        ("piecewise", "false", "infinity", ("and", "true", ("gt", "a", 0)), "pi", 0): math.pi,
    }
    assert observed(tmp_path, cases, True)[:, -1] == pytest.approx(list(cases.values()), rel=1e-11, abs=0)


# With x = (V - Vh) / k and e = exp(x), each with its value.
SPELLINGS = {
    "x / (exp(x) - 1)": lambda x: 1 / exprel(x),
    "(1 - exp(-x)) / x": lambda x: exprel(-x),
    "x * (e - 1)^-1": lambda x: 1 / exprel(x),
    "x * (3 * e - 3)^(-n)": lambda x: 1 / exprel(x) / 3,
    "x / (e - 1 / e)": lambda x: 1 / (exprel(x) + exprel(-x)),
    "(V - Vh) / (exp(V / k) - exp(Vh / k)) * exp(Vh / k)": lambda x: 10 / exprel(x),
    "x^2 * (2 * e - 140) / (x * (e - 1))": lambda x: (2 * np.exp(x) - 140) / exprel(x),
    "x^2 / (1 - e)^2": lambda x: exprel(x) ** -2,
    "x^2 / (e + exp(-x) - 2)": lambda x: 1 / exprel(x) / exprel(-x),
    "sin(x) / x": lambda x: np.sinc(x / np.pi),
    "x / (2^x - 1)": lambda x: 1 / exprel(x * np.log(2)) / np.log(2),
    "(V - E) / (1 - exp((E - V) / k))": lambda x: 10 / exprel(-x),
}
SINGULAR = """[[model]]
m.V = -50
m.E = m.Vh
m.y = (m.V0 - m.Vh) / (exp((m.V0 - m.Vh) / m.k) - 1)
[m]
t = 0 bind time
V0 = -50
Vh = -50
k = 10
n = 1
x = (V - Vh) / k
e = exp(x)
dot(V) = 0
dot(E) = 0
dot(y) = 0
"""


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_a_removable_singularity_loads_on_it(tmp_path, spelling):
    text = SINGULAR.replace("dot(y) = 0", f"dot(y) = {spelling}")
    assert loaded(tmp_path / "m.mmt", text).resting_gates == pytest.approx([-50, 10], rel=1e-6)


def test_removable_singularities_have_their_limits_wherever_the_parameters_put_them(tmp_path):
    text = SINGULAR + "".join(f"dot(z{k}) = {spelling}\n" for k, spelling in enumerate(SPELLINGS))
    text = text.replace("[m]", "".join(f"m.z{k} = 0\n" for k in range(len(SPELLINGS))) + "[m]")
    for centre in (-50, -33.3, 0):
        cell = loaded(tmp_path / "m.mmt", text, parameters={"Vh": centre})
        V = centre + np.outer([1, -1], [0, *np.geomspace(1e-14, 1, 60)]).ravel()
        right = np.array([function((V - centre) / 10) for function in SPELLINGS.values()])
        gates = np.tile(cell.resting_gates[:, None], len(V))
        cell.advance(V, gates, 0, np.zeros(len(V)), 0.0, 1.0)
        assert gates[2:] == pytest.approx(right, rel=1e-4)
