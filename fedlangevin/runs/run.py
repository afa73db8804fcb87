"""A run folder, opened: the posterior that it holds."""

import shutil
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from fedlangevin.data import encoding
from fedlangevin.data.dataset import Examples, refuse_not_finite
from fedlangevin.devices import choose_device
from fedlangevin.errors import InputError
from fedlangevin.models import Linear, Logistic, specification
from fedlangevin.potentials import likelihoods
from fedlangevin.potentials.predictor import ModelAverage, Predictor
from fedlangevin.randomness import seeded_globally
from fedlangevin.runs import files
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.folder import RunFolder

if TYPE_CHECKING:
    import pandas

LikelihoodLike = likelihoods.Likelihood | Callable[[Tensor, Tensor], Tensor]


def load_run(
    path: str | Path,
    *,
    model: nn.Module | None = None,
    likelihood: LikelihoodLike | None = None,
    trust: bool = False,
    burn_in: int = 0,
    device: str = "auto",
) -> "Run":
    """Open a run folder. Nothing in it is executed.

    To predict with a model of your own, pass an instance as `model`, or `trust=True` to import the
    one that the run's config names. Draws up to iteration `burn_in` are left out.
    """
    return Run(RunFolder(path), model, likelihood, trust, burn_in, device)


class Run:
    """Inputs are always given as the training data held them; results are float64 on the host."""

    def __init__(
        self,
        folder: RunFolder,
        model: nn.Module | None,
        likelihood: LikelihoodLike | None,
        trust: bool,
        burn_in: int,
        device: str,
    ) -> None:
        self._folder, self._record = folder, folder.record()
        self._module, self._likelihood, self._trust = model, likelihood, trust
        self._burn_in, self._device = burn_in, device
        self.path: Path = folder.path
        self.status: str = self._record["status"]
        """`finished`, `diverged`, `interrupted`, or `running` (also after a kill)."""
        self.config: dict[str, Any] = self._record["config"]
        self.classes: list[str] | None = self._record.get("classes")
        """The label of each column of `predict`."""
        self.metrics: dict[str, Any] = folder.metrics()

    def samples(self) -> Tensor:
        """The draws, `[chains, draws, d]`."""
        return self._stored("x")

    def predict(self, inputs: Any) -> Tensor:
        """The mean over all draws of the probabilities; for regression, of the outputs."""
        return self._average(self._encode(inputs)).prediction()

    def uncertainty(self, inputs: Any) -> dict[str, Tensor]:
        """`probabilities`, `entropy` and `mutual_information`; or `mean`, `epistemic_std`, `std`."""
        return self._predictor.likelihood.uncertainty(
            self._average(self._encode(inputs)).averages()
        )

    def evaluate(self, inputs: Any, targets: Any) -> dict[str, float]:
        """The model average's scores on labelled data."""
        examples = Examples(self._encode(inputs), encoding.as_tensor(targets)).checked("The data")
        return self._average(examples.inputs, examples.targets).scores()

    def state_dict(self, draw: int = -1, chain: int = 0) -> dict[str, Tensor]:
        """One draw, as `load_state_dict` takes it."""
        chains, draws = self._stored("potential").shape
        if not (-draws <= draw < draws and -chains <= chain < chains):
            raise InputError(
                f"There is no draw {draw} of chain {chain}: the run has {chains} chain(s) of "
                f"{draws} draws."
            )
        x, statistics = next(d for index, d in enumerate(self._draws()) if index == draw % draws)
        return self._predictor.model.state_dict(x[chain], statistics[chain])

    def coefficients(self, level: float = 0.95) -> "pandas.DataFrame":
        """A linear model's coefficients by name, with their central credible intervals."""
        from fedlangevin.report.coefficients import coefficient_table

        module = self._predictor.model.module
        if not isinstance(module, Linear):
            raise InputError("Only model=logistic and model=linear have named coefficients.")
        outputs = self.classes or [f"y{index}" for index in range(module.out_features)]
        named = outputs[1:] if isinstance(module, Logistic) else outputs
        return coefficient_table(self.samples().flatten(0, 1), self._encoding, named, level)

    def to_arviz(self) -> Any:
        """ArviZ's InferenceData: the parameters `x`, or a network's traces, and the `potential`."""
        names = diagnostics.watched(self._folder.draws)
        posterior = {name: self._stored(name).numpy() for name in names}
        if "log_likelihood" in posterior:  # ArviZ keeps that name for a group of its own.
            posterior["log_prediction"] = posterior.pop("log_likelihood")
        return diagnostics.import_arviz().from_dict(posterior=posterior)

    def save(self, path: str | Path) -> None:
        """Copy the run to a new folder, which `load_run` opens."""
        path = Path(path).expanduser()
        if path.exists() and (path.is_file() or any(path.iterdir())):
            raise InputError(f"{path} exists, and is never overwritten: choose another folder.")
        shutil.copytree(self.path, path, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))

    @cached_property
    def _encoding(self) -> encoding.Encoding:
        if "encoding" not in self._record:
            raise InputError("This run sampled Gaussian clients: it has draws, but no model.")
        return encoding.from_json(self._record["encoding"])

    @cached_property
    def _predictor(self) -> Predictor:
        record, blank = self._record, self._encoding.blank()
        likelihood = self._likelihood or likelihoods.from_json(record["likelihood"])
        predictor = Predictor(
            self._module if self._module is not None else self._build_module(),
            likelihoods.as_likelihood(likelihood),
            blank,
            pixels=self._encoding.pixels,
            engine=_portable(record["engine"]),
            precision=record["precision"],
            device=choose_device(self._device),
        )
        shapes = {name: list(shape) for name, shape in predictor.model.parameters.shapes.items()}
        if list(shapes.items()) != list(record["parameters"].items()):
            raise InputError(
                "This model's trainable parameters differ from those that the run sampled: "
                "build it as before, and freeze the same parts."
            )
        predictor.model.load_fixed(
            files.under("fixed.", files.read_tensors(self._folder.start_file)[0])
        )
        return predictor

    def _build_module(self) -> nn.Module:
        described = self.config["model"]
        if "_target_" not in described:
            raise InputError(
                "This run sampled your own module: pass it, load_run(path, model=...)."
            )
        if (
            foreign := specification.targets(described) - specification.BUILT_IN
        ) and not self._trust:
            raise InputError(
                f"This run's model is {', '.join(sorted(foreign))}, which is imported only if you "
                "ask: pass model=... or trust=True to load_run, or --trust on the command line."
            )
        with seeded_globally(0):
            return specification.build_model(described, self._encoding.shape, self.classes)

    def _encode(self, inputs: Any) -> Tensor:
        encoded = self._encoding.encode(inputs)
        refuse_not_finite(encoded, "The input")
        return encoded

    def _average(self, inputs: Tensor, targets: Tensor | None = None) -> ModelAverage:
        if targets is not None:
            self._predictor.check_targets(targets)
        average = ModelAverage(self._predictor, inputs, targets)
        for x, statistics in self._draws():
            average.add(x, statistics)
        return average

    def _shards(self) -> Iterator[tuple[files.Tensors, Tensor]]:
        found = False
        for shard in self._folder.draws.shards(at_least=self._expected_draws()):
            kept = shard["iteration"][0] > self._burn_in
            if kept.any():
                found = True
                yield shard, kept
        if not found:
            remedy = "lower the burn-in" if self._burn_in else f"the run is {self.status}"
            raise InputError(f"{self.path} has no draw after iteration {self._burn_in}: {remedy}.")

    def _expected_draws(self) -> int:
        return self.metrics.get("draws", 0) if self.status == "finished" else 0

    def _draws(self) -> Iterator[tuple[Tensor, Tensor]]:
        for shard, kept in self._shards():
            for x in shard["x"][:, kept].unbind(1):
                yield x, shard["statistics"]

    def _stored(self, name: str) -> Tensor:
        return torch.cat([shard[name][:, kept] for shard, kept in self._shards()], 1)


def _portable(engine: str) -> str:
    """The compiled engine needs a CPU and a compiler; `auto` takes it wherever it has both."""
    return "auto" if engine == "compiled" else engine
