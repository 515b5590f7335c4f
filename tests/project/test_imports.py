"""Imports point down the table in docs/architecture.md, and heavy libraries load only when they are used."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import torchqnn

ROOT = Path(__file__).parents[2]
LEVELS = {
    "__main__": 6,
    "cli": 5,
    **dict.fromkeys(["lightning", "sklearn", "plot"], 4),
    **dict.fromkeys(["sysid", "hybrid"], 3),
    **dict.fromkeys(["convex", "control", "robustness", "data"], 2),
    "nn": 1,
}
HEAVY = {
    "cvxpy",
    "cvxpylayers",
    "lightning",
    "matplotlib",
    "pandas",
    "scipy",
    "sklearn",
    "sympy",
    "torchvision",
}


def imports():
    """Yield each import in the package, those inside functions too, as (importing part, dotted name)."""
    for path in (ROOT / "torchqnn").rglob("*.py"):
        part = path.relative_to(ROOT / "torchqnn").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path}: write imports in full"
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def modules_after(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_every_subpackage_has_a_level():
    assert {path.parent.name for path in (ROOT / "torchqnn").glob("*/__init__.py")} <= set(LEVELS)


def test_imports_point_down():
    wrong = set()
    for part, name in imports():
        if name.startswith("torchqnn.") and part != "__init__":
            target = name.split(".")[1]
            target = torchqnn._HOMES.get(target, target)
            # The shared modules, which have no level of their own, are at the bottom and may use each other.
            if target != part and target in LEVELS and LEVELS[target] >= LEVELS.get(part, 0):
                wrong.add(f"{part} imports {name}")
    assert not wrong


def test_every_imported_library_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {
        re.match(r"[\w-]+", line)[0] for line in project["dependencies"] + extras["onnx"] + extras["control"]
    }
    libraries = {name.split(".")[0] for _, name in imports()} - sys.stdlib_module_names - {"torchqnn"}
    owners = packages_distributions()
    missing = {
        name for name in libraries if not declared & {o.lower().replace("_", "-") for o in owners[name]}
    }
    assert not missing


def test_importing_the_package_loads_no_library_at_all():
    assert not modules_after("import torchqnn") & (HEAVY | {"torch", "numpy"})


def test_the_core_needs_nothing_heavier_than_torch():
    code = """
import torch
from torchqnn import *
ConvexTrainer(solver="interior-point").fit(QuadraticLayer(2, 1).double(), torch.eye(2), torch.ones(2))
"""
    assert not modules_after(code) & HEAVY
