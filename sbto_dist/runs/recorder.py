"""Training's `Recorder`, in a run folder."""

import time
from collections.abc import Callable
from typing import Any

from sbto_dist.config import Config
from sbto_dist.learn.journal import Keepable
from sbto_dist.learn.state import Saved
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.scalars import Scalars


class FolderRecorder:
    def __init__(self, folder: RunFolder, config: Config) -> None:
        self._folder, self._config = folder, config
        self._scalars: Scalars | None = None
        self._saved_epoch, self._saved_at = -1, time.monotonic()

    def restore(self, warn: Callable[[str], Any]) -> Saved | None:
        saved = self._folder.checkpoints.newest(warn, set_aside=True)
        if saved is not None:
            self._saved_epoch = int(saved["epoch"])
        return saved

    def begin(self, epoch: int) -> None:
        self._folder.checkpoints.warm_up()
        self._folder.rewind_metrics(epoch)
        if self._config.tensorboard:
            self._scalars = Scalars(self._folder.path / "tensorboard", epoch)
        self._saved_at = time.monotonic()

    def record(self, metrics: dict[str, Any], state: Keepable) -> None:
        self._folder.add_metrics(metrics)
        if self._scalars:
            self._scalars.add(metrics)
        every = self._config.checkpoint
        if time.monotonic() - self._saved_at >= every.seconds or state.epoch % every.epochs == 0:
            self._checkpoint(state)

    def save(self, state: Keepable) -> None:
        self._checkpoint(state)
        if self._scalars:
            self._scalars.close()

    def _checkpoint(self, state: Keepable) -> None:
        if self._saved_epoch != state.epoch:
            self._folder.checkpoints.save(state.epoch, state.saved(), self._config.checkpoint.keep)
            self._saved_epoch, self._saved_at = state.epoch, time.monotonic()
