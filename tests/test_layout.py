import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import fedlangevin

PACKAGE = Path(fedlangevin.__file__).parent
TOP_DOWN = [
    *("__main__", "__init__", "cli", "api", "arguments", "released", "deploy", "regression"),
    *("runs", "report", "theory", "tables", "samplers", "federation", "networks", "potentials"),
    *("models", "data", "metrics", "optim", "records", "randomness", "kernels", "devices"),
    *("config", "errors"),
]


def test_imports_point_down_and_only_the_commands_know_hydra():
    for path in PACKAGE.rglob("*.py"):
        layer = Path(path.relative_to(PACKAGE).parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    top, *rest = f"{getattr(node, 'module', alias.name)}.{alias.name}".split(".")
                    assert layer == "cli" or top not in ("hydra", "omegaconf"), path
                    if top == "fedlangevin":
                        assert TOP_DOWN.index(rest[0]) >= TOP_DOWN.index(layer), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}
    imports = graphlib.TopologicalSorter()
    for name, path in paths.items():
        importer, package = name.removesuffix(".__init__"), name.rpartition(".")[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imports.add(importer, *(alias.name for alias in node.names))
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names:
                    submodule = f"{source}.{alias.name}"
                    imports.add(importer, submodule if submodule in modules else source)
    imports.prepare()  # Its CycleError names the circle.


def test_every_public_name_loads():
    assert [
        getattr(fedlangevin, name).__name__ for name in fedlangevin.__all__
    ] == fedlangevin.__all__


def test_the_package_loads_torch_only_on_first_use():
    program = (
        "import sys, fedlangevin; assert 'torch' not in sys.modules; "
        "fedlangevin.metrics.nll; assert 'torch' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True)
