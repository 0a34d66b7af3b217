"""Imports point down, and heavy libraries load only where they are needed."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import bilevel

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "solvers": {"bilevel", "rl_tasks", "gymnasium", "mujoco", "numba"},
    "bilevel": {"rl_tasks", "gymnasium", "mujoco", "numba", "torchopt"},
    "rl_tasks": {"solvers", "torchopt"},
    "benchmarks": {"solvers"},
    "examples": {"solvers"},
}

LAYERS = {
    "rl_tasks": [
        "cli experiment",
        "training presets catalogue",
        "run",
        "environments",
        "paper",
        "barfi",
        "ppo",
        "models",
        "algorithm",
        "task features returns devices wrapper_statistics",
        "settings spaces jit old_pickles stateful",
    ],
    "bilevel": [
        "__main__ commands",
        "tuning",
        "runs",
        "storage",
        "mixture",
        "loop trainer gradient",
        "checking",
        "outer_step outer_update line_search snapshot",
        "binding",
        "guards",
        "losses",
        "state",
        "data",
        "config",
        "problem",
        "recipes ranges",
        "trees",
        "display extras",
    ],
    "solvers": [
        "methods",
        "stochastic unrolling",
        "linear",
        "implicit registry",
        "base outer",
        "inner",
        "curvature",
        "derivatives",
        "compiling traceable",
        "torch_private",
        "errors settings report vectors",
    ],
}
"""Within a package, a line imports only from itself and from the lines under it."""


def modules_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports(path):
    return {module[0] for module in modules_in(path)}


def run_python(code, folder=ROOT):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_point_down(package):
    files = list((ROOT / package).rglob("*.py"))
    assert files
    assert [path for path in files if FORBIDDEN[package] & imports(path)] == []


@pytest.mark.parametrize("package", LAYERS)
def test_layers_import_only_from_the_layers_under_them(package):
    depth = {layer: index for index, line in enumerate(LAYERS[package]) for layer in line.split()}
    files = set((ROOT / package).rglob("*.py")) - {ROOT / package / "__init__.py"}
    layer_of = {path: Path(path.relative_to(ROOT / package).parts[0]).stem for path in files}
    assert set(layer_of.values()) == set(depth)
    upwards = [
        f"{path.relative_to(ROOT)} imports {'.'.join(module)}"
        for path, layer in layer_of.items()
        for module in modules_in(path)
        if module[0] == package and module[1:] and depth.get(module[1], depth[layer]) < depth[layer]
    ]
    assert upwards == []


@pytest.mark.parametrize("package", [*LAYERS, "benchmarks"])
def test_every_folder_says_its_job(package):
    for folder in {path.parent for path in (ROOT / package).rglob("*.py")}:
        if folder != ROOT / "benchmarks":
            assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))


def test_the_methods_folder_is_the_menu_of_solvers():
    files = {path.stem for path in (ROOT / "solvers/methods").glob("[!_]*.py")}
    assert files == set(bilevel.registered_solvers())


def test_the_top_of_benchmarks_holds_only_scripts():
    scripts = (ROOT / "benchmarks").glob("*.py")
    assert [path for path in scripts if '== "__main__"' not in path.read_text("utf-8")] == []


def test_torchopt_is_imported_in_one_file():
    users = [path.name for path in (ROOT / "solvers").rglob("*.py") if "torchopt" in imports(path)]
    assert users == ["torchopt_adapter.py"]


def test_the_whole_public_api_loads_no_heavy_extra():
    heavy = "{'gymnasium', 'mujoco', 'numba', 'optuna', 'ray', 'matplotlib', 'torch._dynamo'}"
    code = "from bilevel import *; import sys; resolve_solver('cg')"
    code += f"; print({heavy} & {{*sys.modules}})"
    assert run_python(code).stdout == "set()\n"


def test_every_public_name_is_documented():
    assert [name for name in bilevel.__all__ if not getattr(bilevel, name).__doc__] == []


def test_a_users_own_solvers_file_is_named_in_the_error(tmp_path):
    (tmp_path / "solvers.py").write_text("")
    assert "solvers.py shadows the package" in run_python("import bilevel", tmp_path).stderr
