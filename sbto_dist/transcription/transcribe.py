"""The density of what a user wrote. From here on, nothing asks which kind it is."""

from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.problem import Problem, Target
from sbto_dist.transcription.coordinates import Coordinates
from sbto_dist.transcription.density import Calibration, Density
from sbto_dist.transcription.parameters import without_parameters
from sbto_dist.transcription.point_density import PointDensity
from sbto_dist.transcription.simulated_density import SimulatedDensity
from sbto_dist.transcription.trajectory_density import TrajectoryDensity


def density_of(
    subject: Problem | Target,
    coordinates: Coordinates,
    scales: Calibration | None = None,
    relaxed: bool = True,
) -> Density:
    """`relaxed` takes a problem's smooth stand-ins, if it has any."""
    if isinstance(subject, Target):
        return PointDensity.of(subject).calibrated(scales or Calibration())
    subject = without_parameters(subject)
    unconstrained = not subject.constraints and coordinates == "rollout"
    simulated = unconstrained and isinstance(subject.dynamics, MujocoDynamics)
    kind = SimulatedDensity if simulated else TrajectoryDensity
    return kind.of(subject, coordinates, relaxed).calibrated(scales or Calibration())
