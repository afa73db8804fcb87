"""`fedlangevin-export`: a run's predictions as one file that needs only torch."""

import argparse
from pathlib import Path

from fedlangevin.cli import messages
from fedlangevin.cli.config import find_modules_here
from fedlangevin.errors import InputError, first_line


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="fedlangevin-export",
        description="Write a run's model average as a torch.export program, for any batch size.",
        epilog="Then, anywhere: torch.export.load('model.pt2').module()(inputs)",
    )
    parser.add_argument("run", type=Path, help="a run folder")
    parser.add_argument("file", type=Path, nargs="?", help="by default RUN/model.pt2")
    parser.add_argument("--draws", type=int, help="use only so many, for a smaller, quicker file")
    parser.add_argument("--trust", action="store_true", help="import the model that the run names")
    arguments = parser.parse_args()
    messages.log_to_console()
    if arguments.trust:
        find_modules_here()
    with messages.without_traceback():
        _export(arguments, arguments.file or arguments.run / "model.pt2")


def _export(arguments: argparse.Namespace, file: Path) -> None:
    import io

    import torch

    from fedlangevin.data.trees import TreeEncoding, mapped
    from fedlangevin.networks.probing import differ
    from fedlangevin.networks.serving import untie_from_device
    from fedlangevin.opening import reader_of
    from fedlangevin.runs.reading.run import Run
    from fedlangevin.runs.storage import files
    from fedlangevin.runs.storage.folder import RunFolder

    stored = reader_of(RunFolder(arguments.run), trust=arguments.trust, device="cpu").stored
    if file.exists() or not file.absolute().parent.is_dir():
        raise InputError(f"{file} exists already, or its folder does not: choose another file.")
    if isinstance(encoding := stored.encoding, TreeEncoding):
        raise InputError("These inputs have no fixed shape: export run.to_module() on an example.")
    module, example = Run(stored).to_module(arguments.draws), encoding.example(3)
    draws = min(arguments.draws or stored.count, stored.count)
    if encoding.pixels is not None:
        example = example.float()
    batch, content = torch.export.Dim("batch"), io.BytesIO()
    try:
        shapes = mapped(lambda _: {0: batch}, example)
        program = torch.export.export(module, (example,), dynamic_shapes=(shapes,))
        is_free = untie_from_device(program)
        torch.export.save(program, content)
        with torch.no_grad():
            is_other = differ(module(example), program.module()(example))
    except Exception as error:  # Tracing fails in any way that the model's code can.
        raise InputError(
            f"torch.export cannot follow this model ({first_line(error)}). Serve run.to_module() "
            "from Python instead."
        ) from error
    if is_other:
        raise InputError(
            "The exported program gives other predictions than the run: the model is random, or "
            "acts differently while it is traced. Serve run.to_module() from Python instead."
        )
    files.write_atomically(file, content.getvalue())
    form = mapped(lambda t: f"{t.dtype} {['batch', *t.shape[1:]]}".replace("'", ""), example)
    print(f"Wrote {file}, with {draws} draws. It takes {form}.")
    if not is_free:
        print(
            "It makes tensors of its own, which .to() does not move. For a GPU, first call "
            "torch.export.passes.move_to_device_pass(program, 'cuda')."
        )
    if encoding.pixels is not None:
        print("Give the images unscaled, as the data held them.")
    for name in getattr(encoding, "columns", ()):
        levels = vars(encoding)["categorical"].get(name)
        print(f"  {name}: " + (f"the position in {levels}" if levels else "its value, or NaN"))
    if classes := stored.record["classes"]:
        print(f"It gives the probabilities of: {', '.join(classes[:30])}.")
