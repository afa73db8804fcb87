"""`fedlangevin-evaluate`: score stored draws again, or predict for new inputs."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fedlangevin.cli import messages
from fedlangevin.cli.config import Choices, find_modules_here
from fedlangevin.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from fedlangevin.data.dataset import Examples
    from fedlangevin.runs.reading.reader import RunReader
    from fedlangevin.runs.reading.stored import StoredPosterior

_NAMED_SETS = ("mnist", "fashion_mnist", "cifar10")
_EXAMPLES = """examples:
  fedlangevin-evaluate RUN --burn-in 5000
  fedlangevin-evaluate RUN --unfamiliar fashion_mnist --unfamiliar-root data
  fedlangevin-evaluate RUN --predict new_patients.csv"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="fedlangevin-evaluate",
        description="Score a run's stored draws again, or predict with them. The run is unchanged.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    option = parser.add_argument
    option("run", type=Path, help="a run folder")
    option("--burn-in", type=int, default=0, help="leave out the draws up to this iteration")
    option("--reference", type=Path, help="predictions to compare with: .npy, text or a run folder")
    option(
        "--test", type=Path, help="another labelled test set: .npz, a table or a folder of images"
    )
    option(
        "--unfamiliar", help=f"inputs of another kind: a file, a folder, {', '.join(_NAMED_SETS)}"
    )
    option("--unfamiliar-root", help="where that named set is; by default the run's data.root")
    option(
        "--shift", action="store_true", help="also score under rotation, noise, blur and contrast"
    )
    option("--corrupted", type=Path, help="also score on CIFAR-10-C, unpacked in this folder")
    option("--predict", type=Path, help="write predictions for this unlabelled file or folder")
    option("--output", type=Path, help="where the results go; by default RUN/evaluation")
    option("--device", default="auto")
    option("--trust", action="store_true", help="import the model that the run's config names")
    arguments = parser.parse_args()
    messages.log_to_console()
    if arguments.trust:
        find_modules_here()
    with messages.without_traceback():
        _evaluate(arguments)


def _evaluate(arguments: argparse.Namespace) -> None:
    from fedlangevin.opening import reader_of
    from fedlangevin.runs.reading.printing import metrics_table
    from fedlangevin.runs.reading.rescoring import rescore
    from fedlangevin.runs.storage.folder import RunFolder

    options = {name: getattr(arguments, name) for name in ("trust", "burn_in", "device")}
    reader = reader_of(RunFolder(arguments.run), **options)
    stored = reader.stored
    output = arguments.output or arguments.run / "evaluation"
    if RunFolder(output).holds_run():
        raise InputError(
            f"{output} holds a run, whose results would be replaced: choose another --output."
        )
    if arguments.predict:
        _predict(reader, arguments.predict, output)
        scoring = ("test", "reference", "unfamiliar", "shift", "corrupted")
        if not any(getattr(arguments, name) for name in scoring):
            return
    test, unfamiliar = _test_set(stored, arguments.test), _unfamiliar(stored, arguments)
    reference = arguments.reference
    used = stored.record["config"].get("evaluation", {}).get("reference")
    if not (reference or arguments.test) and used not in (None, "exact") and Path(used).exists():
        reference = Path(used)
    metrics = rescore(
        stored, test, reference, unfamiliar, output, arguments.shift, arguments.corrupted
    )
    chosen = {k: v for k, v in stored.metrics.items() if k == "temperature"}
    print(repr(metrics_table(chosen | metrics, stored.record)))
    for name in ("shifted", "corrupted"):
        if (nll := metrics.get(f"{name}_nll")) is not None:
            print(f"\nThe mean NLL over all {name} sets is {nll:.4g}; {name}.csv has each.")
    print(f"\nFrom {metrics['draws']} draws a chain. Written to {output}")


def _predict(reader: "RunReader", path: Path, output: Path) -> None:
    import pandas as pd

    from fedlangevin.report.tables import write_csv
    from fedlangevin.runs.reading.rescoring import predictions_table

    parts, names = reader.predict_file(path)
    frame = pd.concat(
        [pd.DataFrame(names), predictions_table(parts, reader.stored.record["classes"])], axis=1
    )
    output.mkdir(parents=True, exist_ok=True)
    destination = output / f"{path.absolute().stem}_predictions.csv"
    write_csv(frame, destination)
    print(frame.head().to_string(index=False, float_format="{:.4f}".format))
    print(f"\n{len(frame)} predictions written to {destination}")


def _test_set(stored: "StoredPosterior", path: Path | None) -> "Examples":
    from fedlangevin.cli.datasets import divided_data
    from fedlangevin.data.dataset import EVERYONE
    from fedlangevin.runs.new_inputs import read_labelled

    config, encoding = stored.record["config"], stored.encoding
    if path is not None:
        return read_labelled(
            path, encoding, stored.record["classes"], config.get("data", {}).get("target")
        )
    if "data" not in config or "test" not in stored.record["fingerprints"]:
        raise InputError("This run's folder names no test set: give --test FILE.")
    if config["data"]["name"] == "sites":
        return _test_set(stored, Path(config["data"]["root"], "test.npz"))
    test = divided_data(Choices(config), EVERYONE).held_out["test"]
    if test.fingerprint() != stored.record["fingerprints"]["test"]:
        raise InputError(
            "The run's data has changed since it ran: restore it, or give --test FILE."
        )
    return test


def _unfamiliar(stored: "StoredPosterior", arguments: argparse.Namespace) -> "Tensor | None":
    from fedlangevin.data import published
    from fedlangevin.runs.new_inputs import read_unlabelled

    if arguments.unfamiliar is None:
        return None
    if arguments.unfamiliar not in _NAMED_SETS:
        return read_unlabelled(Path(arguments.unfamiliar), stored.encoding)[0]
    root = arguments.unfamiliar_root or stored.record["config"].get("data", {}).get("root", "data")
    return stored.encode(getattr(published, arguments.unfamiliar)(root).test.inputs)
