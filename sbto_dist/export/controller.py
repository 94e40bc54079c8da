"""Writing an exported controller, once its files have given the controls that Python gives."""

from typing import NamedTuple

import numpy as np

from sbto_dist.errors import RunError
from sbto_dist.export.controller_in_c import c_files, loaded, object_of
from sbto_dist.export.controller_in_onnx import evaluated, onnx_model
from sbto_dist.export.law import Feedback
from sbto_dist.files import Location, usable_folder, write_all
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.lanes.native.objects import runs_here

AGREEMENT = 1e-8
"""As a share of the largest control."""


class Written(NamedTuple):
    folder: str
    files: tuple[str, ...]
    difference: float
    """The largest between any file's controls and Python's."""

    def __str__(self) -> str:
        return (
            f"the controller is in {self.folder}: {', '.join(self.files)}. Its controls are within "
            f"{self.difference:.1e} of Python's"
        )


@in_float64
def write_controller(law: Feedback, location: Location, cpu: str, observations: np.ndarray) -> Written:
    """They are compared over an episode of these observations. An object for another CPU is stood in for by the same
    code, compiled for this one."""
    itself = runs_here(cpu)
    folder, built = usable_folder(location), object_of(law, cpu)
    models = [onnx_model(law)] if law.in_onnx else []
    memory, expected = np.zeros((1, law.memory)), np.zeros((len(observations), law.controls))
    for step, observation in enumerate(observations):
        memory, (expected[step],) = law.step(np, memory, observation[None])
    copies = (
        loaded(law, (built if itself else object_of(law, "native")).code),
        *(evaluated(law, each) for each in models),
    )
    difference = float(np.max([np.abs(controls(observations) - expected) for controls in copies]))
    if not difference <= AGREEMENT * np.abs(expected).max():
        raise RunError(
            f"the exported controls differed from Python's by {difference:.1e}, so nothing was written. This is a "
            "fault of sbto-dist"
        )
    files = c_files(law, cpu, built) | ({"controller.onnx": models[0].SerializeToString()} if models else {})
    # The example is the user's to change.
    write_all(folder, files, kept=("main.c",))
    return Written(folder, tuple(files), difference)
