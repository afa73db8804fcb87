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

from fedlangevin.config.settings import flatten


class Board:
    """Writes TensorBoard's events at once, since torch's threaded writer would hide a full disk.

    It replaces the folder's older events, and the caller replays the history into it, so that a
    resumed run shows each point once.
    """

    def __init__(self, folder: Path) -> None:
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

    def figure(self, tag: str, figure: Figure, iteration: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._write(
            image(tag, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC"), iteration
        )

    def settings(self, config: dict[str, Any]) -> None:
        """Fill the HParams tab.

        It shows first the settings that differ between runs, and the curves that come first in the
        alphabet: hence the name `average/`.
        """
        values = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in flatten(config).items()
            if value is not None and not key.endswith("_target_")
        }
        self._write(hparams.hparams_pb(values), 0)

    def close(self) -> None:
        self._writer.close()

    def _write(self, summary: Summary, step: int) -> None:
        self._writer.write(
            Event(wall_time=time.time(), step=step, summary=summary).SerializeToString()
        )
