"""Imports run one way."""

import ast

from running import ROOT

# A package imports only from those after it.
ORDER = """
    __main__ cli recipes benchmark reporting nn runtime recognition adaptation selection compression
    training decoding alignment models features hmm ops corpus language compute base
""".split()  # noqa: SIM905


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
        names += [node.module] if isinstance(node, ast.ImportFrom) else []
        yield from (name.split(".")[1] for name in names if name.startswith("sgmm."))


def test_no_package_imports_upward():
    upward = []
    for path in {*ROOT.glob("sgmm/**/*.py")} - {ROOT / "sgmm/__init__.py"}:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package in imported_packages(path):
            if ORDER.index(package) < ORDER.index(own):
                upward.append(f"{path.relative_to(ROOT)} imports {package}")
    assert upward == []
