"""TensorBoard's event file for one run."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import image

from fedlangevin.config.declarations import by_choice, declared
from fedlangevin.config.settings import flatten
from fedlangevin.config.swept import swept_settings

_SCORES = ("test/nll", "test/accuracy", "test/ece", "test/rmse", "validation/nll")
_AXES = {
    "1_by_rounds": ("cost/rounds", 1),
    "2_by_bytes": ("cost/bytes", 1),
    "3_by_passes_x100": ("cost/passes", 100),
}
"""The groups that repeat the main scores with a cost as their step, and the steps to a unit of it.

TensorBoard sorts its groups by name, and its steps are whole numbers.
"""


class Board:
    """Writes TensorBoard's events at once, since torch's threaded writer would hide a full disk.

    It replaces the folder's older events, and the caller replays the history into it, so that a
    resumed run shows each point once.
    """

    def __init__(self, folder: Path) -> None:
        self._swept = swept_settings(folder)
        for older in folder.glob("events.out.tfevents.*.fedlangevin"):
            older.unlink()
        path = folder / f"events.out.tfevents.{time.time():.6f}.fedlangevin"
        self._writer = RecordWriter(path.open("wb", buffering=0))
        self._writer.write(
            Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
        )

    def scalars(self, point: dict[str, float]) -> None:
        values = [Summary.Value(tag=k, simple_value=v) for k, v in point.items() if "/" in k]
        self._write(Summary(value=values), int(point["iteration"]))
        scores = {
            tag.removeprefix("test/").replace("/", "_"): point[tag]
            for tag in _SCORES
            if tag in point
        }
        for group, (cost, steps) in _AXES.items():
            if scores and cost in point:
                values = [
                    Summary.Value(tag=f"{group}/{k}", simple_value=v) for k, v in scores.items()
                ]
                self._write(Summary(value=values), round(steps * point[cost]))

    def figure(self, tag: str, figure: Figure, iteration: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._write(
            image(tag, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC"), iteration
        )

    def settings(self, config: dict[str, Any]) -> None:
        """Fill the HParams tab.

        It opens on the first five columns that differ between runs, by name, so the swept settings
        get columns that sort first. It cannot filter a column that mixes numbers and text, so a
        setting that may be `auto` is always text.
        """
        values = {f"(swept) {key}": value for key, value in self._swept.items()}
        for key, value in flatten(config).items():
            if value is None or key.endswith("_target_"):
                continue
            is_number = isinstance(value, int | float)
            if is_number and _may_be_auto(key):
                values[key] = str(value).removesuffix(".0")
            else:
                values[key] = value if is_number else str(value)
        self._write(hparams.hparams_pb(values), 0)

    def close(self) -> None:
        self._writer.close()

    def _write(self, summary: Summary, step: int) -> None:
        self._writer.write(
            Event(wall_time=time.time(), step=step, summary=summary).SerializeToString()
        )


def _may_be_auto(key: str) -> bool:
    """Return whether a setting takes `auto`, for any sampler or warm start that has it."""
    section, _, name = key.partition(".")
    kinds = by_choice().get(section, {}).values()
    entries = [declared().get(key), *(kind.fields.get(name) for kind in kinds)]
    return any(entry.rule.accepts("auto") for entry in entries if entry)
