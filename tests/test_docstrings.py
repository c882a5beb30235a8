"""Every module and class has a docstring, and so has every function that another package imports."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parent.parent / "hpcsim"


def module_name(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {
    module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(SOURCE.rglob("*.py"))
}


def package_of(module):
    """A top folder of hpcsim, or one family of models."""
    parts = module.split(".")
    return parts[:3] if parts[1:3] in (["models", "tissue"], ["models", "ions"]) else parts[:2]


def imported_names(tree):
    """Yields (module, name) for `from module import name`, and for `module.name` after importing a module."""
    aliases = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield node.module, alias.name
                aliases[alias.asname or alias.name] = f"{node.module}.{alias.name}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in aliases:
            yield aliases[node.value.id], node.attr


def test_every_module_has_a_docstring():
    assert [name for name, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_every_class_has_a_docstring():
    missing = [
        f"{name}.{node.name}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert missing == []


def test_every_function_that_another_package_imports_has_a_docstring():
    functions = {
        (name, node.name): node
        for name, tree in MODULES.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef)
    }
    shared = {
        (home, function)
        for user, tree in MODULES.items()
        for home, function in imported_names(tree)
        if (home, function) in functions and package_of(home) != package_of(user)
    }
    # One of each form of import, so that the search cannot come up empty unnoticed.
    assert {("hpcsim.parallel.collective", "on_root"), ("hpcsim.support.signals", "listen")} <= shared
    assert sorted(".".join(key) for key in shared if not ast.get_docstring(functions[key])) == []
