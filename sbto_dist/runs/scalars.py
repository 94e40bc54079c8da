"""The metrics as TensorBoard scalars. They need the `tensorboard` extra."""

import importlib.util
from pathlib import Path
from typing import Any

from sbto_dist.errors import InputError


def require_writer() -> None:
    if importlib.util.find_spec("tensorboardX") is None:
        raise InputError(
            "tensorboard=true needs an extra: pip install '.[tensorboard]' in the sbto-dist folder"
        )


class Scalars:
    """TensorBoard hides what earlier writers logged from `first_epoch` on, so a resumed run shows once."""

    def __init__(self, folder: Path, first_epoch: int) -> None:
        require_writer()
        from tensorboardX import SummaryWriter

        self._writer = SummaryWriter(str(folder), purge_step=first_epoch, flush_secs=5)

    def add(self, metrics: dict[str, Any]) -> None:
        for name, value in metrics.items():
            if isinstance(value, float):
                self._writer.add_scalar(name, value, metrics["epoch"])

    def close(self) -> None:
        """Waits for everything to be written."""
        self._writer.close()
