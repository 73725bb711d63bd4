"""Imports run one way."""

import ast

from running import ROOT

# A package imports only from those after it.
ORDER = """
    __main__ cli recipes benchmark reporting nn runtime recognition adaptation selection compression
    training decoding alignment models features hmm ops corpus language compute base
""".split()  # noqa: SIM905


def imports_of(node, function=""):
    """Each imported package of ours, with the function that imports it."""
    for child in ast.iter_child_nodes(node):
        names = [each.name for each in child.names] if isinstance(child, ast.Import) else []
        names += [child.module] if isinstance(child, ast.ImportFrom) else []
        yield from ((name.split(".")[1], function) for name in names if name.startswith("sgmm."))
        yield from imports_of(child, child.name if isinstance(child, ast.FunctionDef) else function)


def test_no_package_imports_upward_but_through_fit():
    upward = []
    for path in {*ROOT.glob("sgmm/**/*.py")} - {ROOT / "sgmm/__init__.py"}:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, function in imports_of(ast.parse(path.read_text("utf-8"))):
            if ORDER.index(package) < ORDER.index(own) and function != "fit":
                upward.append(f"{path.relative_to(ROOT)} imports {package}")
    assert upward == []
