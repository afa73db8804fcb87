"""A run folder, opened: the posterior that it holds."""

import math
import shutil
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from fedlangevin.config.advice import in_python
from fedlangevin.config.settings import COUNT, NULL
from fedlangevin.errors import InputError
from fedlangevin.models import Linear, Logistic
from fedlangevin.networks.serving import Ensemble, served_copy
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.storage import files

if TYPE_CHECKING:
    import pandas

    from fedlangevin.runs.reading.conformal import ConformalSets
    from fedlangevin.runs.reading.printing import Printout


class Run:
    """A posterior, as `sample` and `load_run` return it. Printing it shows its scores and notes.

    Inputs are always given as the training data held them, and results are float64 on the host.

    Attributes:
        metrics: The scores, the diagnostics and the costs, as in `metrics.json`.
        config: The settings with which it ran.
        classes: The label of each column of `predict`, or None for a regression.
        status: `finished`, `diverged`, `interrupted`, or `running` (also after a kill).
        path: Its folder.

    Example:
        run = sample(model, clients)
        run.evaluate(test_inputs, test_labels)["nll"]
    """

    _is_personal = False

    def __init__(self, stored: StoredPosterior) -> None:
        self._stored = stored
        self.path: Path = stored.folder.path
        self.status: str = stored.record["status"]
        self.config: dict[str, Any] = stored.record["config"]
        self.classes: list[str] | None = stored.record.get("classes")
        self.metrics: dict[str, Any] = dict(stored.metrics)

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    def _printout(self) -> "Printout":
        from fedlangevin.runs.reading import printing

        record = self._stored.record
        facts = printing.run_facts(record, self.metrics) | printing.network_facts(record)
        if self._is_personal:
            facts["Personalised"] = ", ".join(f"{k} {v:.3g}" for k, v in self.metrics.items())
        scores = printing.metrics_table(self.metrics, record)
        return printing.Printout(
            facts, "Scores:", scores if len(scores) else None, self._warnings()
        )

    def _warnings(self) -> list[str]:
        """Return the record's notes, and a warning if the draws cannot be trusted."""
        from fedlangevin.report.tables import only_optimised

        record, metrics = self._stored.record, self.metrics
        has_draws = metrics.get("draws", 0) > 1 and not only_optimised(record)
        doubt = diagnostics.warning(metrics) if has_draws else None
        # An earlier release did not store its note on the chains.
        on_chains = diagnostics.note_on_chains(metrics, record["config"]["chains"])
        texts = dict.fromkeys([*record.get("notes", ()), on_chains, doubt])
        return list(map(in_python, filter(None, texts)))

    def samples(self) -> Tensor:
        """Return the draws, `[chains, draws, d]`."""
        return self._stored.read("x")

    def predict(self, inputs: Any) -> Tensor:
        """Average the draws' predictions.

        Args:
            inputs: In any form that `sample` takes, with or without targets.

        Returns:
            The probabilities, `[examples, classes]`; for regression, the mean outputs.
        """
        return self._stored.chunked(self._stored.encode(inputs)).prediction()

    def uncertainty(self, inputs: Any) -> dict[str, Tensor]:
        """Predict, and say how unsure each prediction is.

        Args:
            inputs: As for `predict`.

        Returns:
            By example: `probabilities`, `entropy` and `mutual_information`. For regression: `mean`,
            `epistemic_std` (between draws) and `std` (with the noise).
        """
        return self._stored.chunked(self._stored.encode(inputs)).uncertainty()

    def evaluate(self, inputs: Any, targets: Any = None) -> dict[str, float]:
        """Score the model average, on a set of any size.

        Args:
            inputs: As for `predict`. A pair, a `Dataset` or a `DataLoader` brings its own targets.
            targets: A label is one of `classes`, or its position.

        Returns:
            `accuracy`, `nll`, `ece` and `brier`, and for tokens `perplexity`; for regression,
            `nll`, `rmse` and `coverage_…`.
        """
        examples = self._stored.labelled(inputs, targets)
        return self._stored.chunked(examples.inputs, examples.targets).scores()

    def evaluate_clients(self, clients: Mapping[Any, Any]) -> "pandas.DataFrame":
        """Score the model average on each client's own data.

        Args:
            clients: Inputs with targets, in any form that `sample` takes, for each client by name.

        Returns:
            A row for each client, and the keys of `evaluate` as columns. A client whose
            labels are all ignored has NaN.
        """
        from fedlangevin.report.tables import Table

        parts = self._stored.labelled_clients(clients)
        rows = self._stored.scores_by_client(list(parts.values()))
        return Table(rows, list(parts)).drop(columns="examples").rename_axis("client")

    def predict_draws(self, inputs: Any) -> Tensor:
        """Give each draw's own prediction.

        Args:
            inputs: As for `predict`.

        Returns:
            `[draws, examples, ...]`, chain after chain. Their mean is what `predict` gives, before
            any `logit_scale` that the run chose.
        """
        return self._stored.each_prediction(self._stored.encode(inputs)).flatten(0, 1)

    def personalise(self, inputs: Any, targets: Any = None) -> "Run":
        """Adapt the posterior to one client, which need not have taken part. It costs no round.

        Each draw's last layer moves towards the client's examples, as far as these show that the
        client differs. The model must end in an `nn.Linear` layer.

        Args:
            inputs: The client's, as for `evaluate`. The run should not have trained on them.
            targets: As for `evaluate`.

        Returns:
            The client's posterior, whose `metrics` say how far it moved. With no examples, it is
            the global one.

        Example:
            run.personalise(x_few, y_few).predict(x_new)
        """
        from fedlangevin.runs.reading.personal import PersonalPosterior

        counted = inputs[-1] if targets is None and type(inputs) is tuple and inputs else inputs
        if isinstance(counted := counted if targets is None else targets, Sized) and not len(
            counted
        ):
            return self
        own = Run(stored := PersonalPosterior(self._stored, self._stored.labelled(inputs, targets)))
        own.metrics, own._is_personal = stored.learned, True
        return own

    def conformal(self, clients: Any, coverage: float = 0.9) -> "ConformalSets":
        """Calibrate sets that hold the true class, or intervals that hold the target.

        Args:
            clients: For each client, examples that the run has not trained on. Only their counts
                below fixed thresholds are added up.
            coverage: The probability that a set holds the truth, over the mixture of these clients.

        Returns:
            `ConformalSets`, whose own help states the guarantee.

        Example:
            run.conformal({"north": (x, y), "south": (u, v)}, 0.95).predict(new_inputs)
        """
        from fedlangevin.runs.reading.conformal import ConformalSets

        return ConformalSets(self._stored, clients, coverage)

    def generate(
        self, input_ids: Any, *, draws: int | None = None, uncertainty: bool = False, **options: Any
    ) -> Any:
        """Continue prompts from the average of the draws of a causal language model.

        Args:
            input_ids: The prompts' tokens, `[prompts, length]`, or a tokenizer's result with its
                `attention_mask`. Prompts of unequal length are padded on the left.
            draws: Use only so many, spread over all chains. By default it uses all.
            uncertainty: Also say how unsure the prediction of each new token was.
            options: Those of Hugging Face's `generate`, such as `max_new_tokens` or `do_sample`.

        Returns:
            The prompts with their new tokens. With `uncertainty`, a dict of those `sequences`, and
            the `entropy` and `mutual_information` of each new token, `[sequences, new tokens]`.

        Example:
            run.generate(tokenizer("To be", return_tensors="pt"), max_new_tokens=12)
        """
        from fedlangevin.networks.generation import AveragedDecoder

        stored = self._stored
        decoder = AveragedDecoder(stored.network, self._some(draws), stored.logit_scale)
        return decoder.generate(input_ids, uncertainty, options)

    def save_adapter(self, path: str | Path, draw: int = -1, chain: int = 0) -> None:
        """Write one draw of a PEFT model as an adapter, for `PeftModel.from_pretrained`.

        Args:
            path: A folder that is new or empty.
            draw: Its place in the chain; by default the last.
            chain: The chain's number.
        """
        module: Any = served_copy(self._stored.network, *self._stored.one(draw, chain))
        if not hasattr(module, "peft_config"):
            raise InputError("Only a PEFT model has an adapter: keep state_dict() instead.")
        module.save_pretrained(str(_new_folder(path)))

    def _some(self, draws: int | None) -> list[tuple[Tensor, Tensor]]:
        (COUNT | NULL).check("draws", draws)
        return self._stored.evenly(min(draws or self._stored.count, self._stored.count))

    def to_module(self, draws: int | None = None) -> nn.Module:
        """Make a torch module that gives what `predict` does, and that `torch.export` can take.

        Args:
            draws: Use only so many, spread over all chains. By default it uses all.

        Returns:
            A module on the host, which is differentiable in its inputs. For a table, a tensor has
            the numeric columns in their own units, and then the position of each category's level.
        """
        stored, chosen = self._stored, self._some(draws)
        return Ensemble(stored.network, stored.encoding, stored.names, chosen, stored.logit_scale)

    def state_dict(self, draw: int = -1, chain: int = 0) -> dict[str, Tensor]:
        """Take one draw as weights.

        Args:
            draw: Its place in the chain; by default the last.
            chain: The chain's number.

        Returns:
            What the module's `load_state_dict` takes, with its frozen weights and statistics.
        """
        return self._stored.network.model.state_dict(*self._stored.one(draw, chain))

    def coefficients(self, level: float = 0.95) -> "pandas.DataFrame":
        """A linear model's coefficients by name, with their central credible intervals.

        Args:
            level: The probability that an interval holds.

        Returns:
            A row for each. A standardised feature's is for a change of `unit` in your own values.
        """
        from fedlangevin.report.tables import summarised

        module = self._stored.network.model.module
        if not isinstance(module, Linear):
            raise InputError("Only model=logistic and model=linear have named coefficients.")
        outputs = self.classes or [f"y{index}" for index in range(module.out_features)]
        are_log_odds = isinstance(module, Logistic) or len(outputs) == module.out_features + 1
        named = outputs[1:] if are_log_odds else outputs
        if self.config["likelihood"].get("noise_std") == "predicted":
            named = ["mean", "log std"]
        encoding = self._stored.encoding
        features = list(zip(encoding.feature_names, encoding.feature_units, strict=True))
        labels = [(output, *feature) for output in named for feature in features]
        labels += [(output, "(intercept)", math.nan) for output in named]
        draws, ratio = self.samples()[..., : len(labels)], "odds_ratio" if are_log_odds else None
        table = summarised(draws, labels, level, diagnostics.each_of, ratio, len(labels))
        return table.sort_values("output", kind="stable", ignore_index=True)

    def site_checks(self) -> "pandas.DataFrame":
        """Compare each site's mean outcome with that in data drawn from the model.

        It is for a linear model over a table's sites. A row has the `observed` mean, beside the
        median and 95% interval of the simulated ones. A mean from a small count is left out.
        """
        from fedlangevin.report.tables import Table

        if not self._stored.folder.sites_file.exists():
            raise InputError(
                "Only a finished run of a linear model over a table's sites has these."
            )
        checks = files.read_tensors(self._stored.folder.sites_file)[0]["checks"].numpy()
        columns = dict(zip(("observed", "low", "median", "high"), checks.T, strict=True))
        return Table({"site": self._stored.record["site_names"], **columns})

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ 0.x or 1.x.

        They hold the parameters `x`, or a network's traces, and the `potential`.
        """
        names = diagnostics.watched(self._stored.folder.draws)
        posterior = {name: self._stored.read(name).numpy() for name in names}
        if "log_likelihood" in posterior:  # ArviZ keeps that name for a group of its own.
            posterior["log_prediction"] = posterior.pop("log_likelihood")
        return diagnostics.to_arviz(posterior)

    def save(self, path: str | Path) -> None:
        """Copy the run, for `load_run` to open.

        Args:
            path: A folder that is new or empty.
        """
        if self._is_personal:
            raise InputError("A client's posterior has no folder: keep its to_module() instead.")
        shutil.copytree(
            self.path, _new_folder(path), dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*")
        )


def _new_folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path} exists, and is never overwritten: choose another folder.")
    return path
