import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pandas as pd
import pytest

import fedlangevin

PACKAGE = Path(fedlangevin.__file__).parent
TOP_DOWN = [
    *("__main__", "__init__", "released", "cli", "api", "opening", "arguments"),
    *("deploy", "regression"),
    *("runs", "report", "theory", "tables", "samplers", "federation", "networks", "potentials"),
    *("models", "data", "metrics", "optim", "records", "randomness", "kernels", "graphs"),
    *("devices", "config", "errors"),
]
ABOVE_THE_CORE = {"released", "deploy", "regression"}


def imports_of(source, package):
    """Every dotted name that the source imports, inside functions and relatively too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layers_in_strings(source):
    """The layers that a string names as `import_module` or `resolve_name` would take them."""
    texts = [node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)]
    found = (re.match(r"(?:fedlangevin)?\.+(\w+)", text) for text in texts if type(text) is str)
    return {match[1] for match in found if match}


def sources():
    for path in PACKAGE.rglob("*.py"):
        layer = Path(path.relative_to(PACKAGE).parts[0]).stem
        yield path, layer, path.read_text(encoding="utf-8")


def loaded_by(program, folder):
    """Run the program in a new process, and return the layers that it has loaded."""
    program += "\nimport sys; print(*(m for m in sys.modules if m.startswith('fedlangevin.')))"
    program = f"import sys; sys.path.insert(0, {str(PACKAGE.parent)!r})\n{program}"
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    names = done.stdout.decode().splitlines()[-1].split()
    # The package registers the adapters of released/, and loads their modules only on demand.
    return {name.split(".")[1] for name in names if name != "fedlangevin.released"}


def test_imports_point_down_and_only_the_commands_know_hydra():
    for path, layer, source in sources():
        for name in imports_of(source, ".".join(path.parent.relative_to(PACKAGE.parent).parts)):
            top, *rest = name.split(".")
            assert layer == "cli" or top not in ("hydra", "omegaconf"), path
            if top == "fedlangevin" and rest:
                assert TOP_DOWN.index(rest[0]) >= TOP_DOWN.index(layer), (path, name)


def test_no_string_imports_regression_deployment_or_the_adapters_from_below():
    for path, layer, source in sources():
        for named in layers_in_strings(source) & ABOVE_THE_CORE:
            assert TOP_DOWN.index(named) >= TOP_DOWN.index(layer), (path, named)


@pytest.mark.parametrize(
    "call",
    [
        'resolve_name("fedlangevin.released.sampler_forms.FORMS")',
        'import_module(f"fedlangevin.released.{name}")',
        'import_module("..released", __package__)',
    ],
)
def test_an_import_by_string_is_seen(call):
    assert layers_in_strings(call) == {"released"}


def test_the_core_never_asks_whether_a_record_has_a_design():
    for path, layer, source in sources():
        assert TOP_DOWN.index(layer) < TOP_DOWN.index("runs") or '"design"' not in source, path


@pytest.mark.slow
def test_a_network_loads_nothing_above_the_core(tmp_path):
    program = """
import torch, fedlangevin as fl
from fedlangevin.cli.main import main

data = [(torch.randn(20, 3), torch.randint(2, (20,))) for _ in range(2)]
model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
fl.sample(model, data, iterations=20, chains=1, folder="python", engine="loop", progress=False)
repr(again := fl.load_run("python", model=model)), again.predict(data[0][0])
sys.argv[1:] = "model=mlp model.engine=loop chains=1 run.iterations=20 hydra.run.dir=job".split()
main()
assert fl.load_run("job").status == "finished"
"""
    loaded = loaded_by(program, tmp_path)
    assert {"runs", "cli"} <= loaded
    assert not loaded & ABOVE_THE_CORE


def test_a_new_process_opens_a_regression(tmp_path):
    table = {"y": [0.3 * n % 2 for n in range(40)], "x": list(range(40))}
    fedlangevin.regress("y ~ x", {"a": pd.DataFrame(table)}, iterations=40, folder=tmp_path / "fit")
    program = """
import fedlangevin
fit = fedlangevin.load_run("fit")
assert list(fit.coefficients()["feature"])[1] == "x" and "y ~ x" in repr(fit)
"""
    assert loaded_by(program, tmp_path) & ABOVE_THE_CORE == {"regression"}


def test_a_new_process_finds_the_stepwise_form_of_a_subclass(tmp_path):
    program = """
from fedlangevin.samplers import FALD
from fedlangevin.samplers.runtime.stepwise import is_stepwise

class Own(FALD):
    def gradient(self, batch): ...

assert is_stepwise(Own()) and not is_stepwise(FALD())
"""
    assert "released" in loaded_by(program, tmp_path)


def test_a_deployed_site_knows_every_task_and_decodes_old_jobs(tmp_path):
    """A site's process imports only its agent, and tasks are declared on import."""
    jobs = list(map(str, (Path(__file__).parent / "fixtures/c0785ee").glob("*.job")))
    assert jobs
    program = f"""
import importlib, pathlib, pkgutil, fedlangevin.deploy.agent
from fedlangevin.federation.tasks import DECLARED

known = len(DECLARED)
for job in {jobs}:
    fedlangevin.deploy.jobs.from_bytes(pathlib.Path(job).read_bytes(), trusted=())
for module in pkgutil.walk_packages(fedlangevin.__path__, "fedlangevin."):
    if module.name.split(".")[1] in ("regression", "runs", "tables", "samplers"):
        importlib.import_module(module.name)
assert len(DECLARED) == known, DECLARED[known:]
"""
    assert "released" in loaded_by(program, tmp_path)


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
