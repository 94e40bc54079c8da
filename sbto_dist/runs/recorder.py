"""Training's `Recorder`, in a run folder."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

from sbto_dist.config import Config
from sbto_dist.errors import InputError
from sbto_dist.learning.trainer import Recorder, Saved, Trained
from sbto_dist.runs.folder import RunFolder


def require_tensorboard(config: Config) -> None:
    if config.tensorboard and importlib.util.find_spec("tensorboardX") is None:
        raise InputError(
            "tensorboard=true needs an extra: pip install '.[tensorboard]' in the sbto-dist folder"
        )


class FolderRecorder(Recorder):
    def __init__(self, folder: RunFolder, config: Config) -> None:
        require_tensorboard(config)
        self.folder, self.journal, self._config = folder, folder.journal, config
        self._scalars: Any = None
        self._saved_epoch, self._saved_at = -1, time.monotonic()

    def restore(self, warn: Callable[[str], Any]) -> Saved | None:
        self.folder.learner_lock().release()
        saved = self.folder.checkpoints.newest(warn, set_aside=True)
        epoch = int(saved["epoch"]) if saved else 0
        self.folder.rewind_metrics(epoch)
        # A run of no epochs may yet gain a sampler, so its checkpoint is written again.
        self._saved_epoch = epoch or -1
        return saved

    def begin(self, epoch: int) -> None:
        self.folder.checkpoints.warm_up()
        if self._config.tensorboard:
            from tensorboardX import SummaryWriter

            # TensorBoard hides what earlier writers logged from this epoch on, so a resumed run shows once.
            path = str(self.folder.path / "tensorboard")
            self._scalars = SummaryWriter(path, purge_step=epoch, flush_secs=5)
        self._saved_at = time.monotonic()

    def record(self, metrics: dict[str, Any], state: Trained) -> None:
        self.folder.add_metrics(metrics)
        for name, value in metrics.items() if self._scalars else ():
            if isinstance(value, float):
                self._scalars.add_scalar(name, value, metrics["epoch"])
        every = self._config.checkpoint
        if time.monotonic() - self._saved_at >= every.seconds or state.epoch % every.epochs == 0:
            self._checkpoint(state)

    def save(self, state: Trained) -> None:
        self._checkpoint(state)
        if self._scalars:
            self._scalars.close()

    def _checkpoint(self, state: Trained) -> None:
        if self._saved_epoch != state.epoch:
            self.folder.checkpoints.save(state.epoch, state.saved(), self._config.checkpoint.keep)
            self._saved_epoch, self._saved_at = state.epoch, time.monotonic()
