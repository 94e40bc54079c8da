"""The paper's six experiments: the settings of its own algorithms, what it reports, and where we must depart."""

from typing import Any, NamedTuple

COMMON = {
    "finish": "none",
    "overlap": False,
    "search.rounds": 0,
    "sampler.particles": 0,
    "sampler.initial_temperature_ratio": 1.0,
}
"""The best draw is the answer, at one temperature, and the source comes from no search and no SMC."""
ALGORITHM_1 = COMMON | {"sampler.adjoint_epochs": 9, "sampler.corrector_epochs": 1, "task.engine": "kernel"}
ALGORITHM_2 = COMMON | {
    "sampler.transport": "projection",
    "sampler.corrector_epochs": 1,
    "sampler.clip": 1e30,
    "sampler.balance": 0,
    "sampler.detours": 0,
    "sampler.noise": 0.3,
    "sampler.final_noise": 0.3,
}

SCORE_ADJOINT = (
    "The adjoint is a score-function estimate, at a temperature near zero. The paper differentiates the whole "
    "rollout, but through our contact those gradients are chaotic, and train a gait far more slowly; "
    "sampler.adjoint=exact gives the paper's."
)


class Experiment(NamedTuple):
    title: str
    algorithm: str
    keys: dict[str, Any]
    reported: str
    """The paper gives pictures and sample counts, and few constants or costs."""
    departures: tuple[str, ...] = ()


def _on_a_manifold(title: str, keys: dict[str, Any], reported: str, *departures: str) -> Experiment:
    return Experiment(title, "Algorithm 2, Extended R-ASBS", ALGORITHM_2 | keys, reported, departures)


EXPERIMENTS = {
    "cheetah": Experiment(
        "Cheetah locomotion",
        "Algorithm 1, ASBS",
        ALGORITHM_1,
        "The mean and the lowest cost of 2000 draws during training, and frames of the cheapest gait.",
        (SCORE_ADJOINT,),
    ),
    "quadruped": Experiment(
        "Quadruped locomotion",
        "Algorithm 1, ASBS",
        ALGORITHM_1,
        "The mean and the lowest cost of 2000 draws during training, and frames of the cheapest gait.",
        (SCORE_ADJOINT,),
    ),
    "maze": _on_a_manifold(
        "Point maze at constant speed",
        {"epochs": 400, "sampler.steps": 32, "sampler.chunks": 8},
        "A picture of 500 draws and the cheapest, beside SciPy's NLP solver and Riemannian gradient descent.",
        "None, but many draws clip a wall. To keep them clear, sbto train seeds the source by a search.",
    ),
    "drones": _on_a_manifold(
        "Three drones carry a payload",
        {"epochs": 120},
        "Three views of the cheapest of 2500 draws, of some others, and of the source's mean.",
    ),
    "push_t": _on_a_manifold(
        "Push-T",
        {"epochs": 120},
        "Frames of the cheapest of 500 draws, beside the prior's, under a Gumbel-softmax blend of the segments.",
        "The blend has no Gumbel noise, and each draw is repaired to use one real segment a step.",
    ),
    "auv": _on_a_manifold(
        "Pipeline inspection under water",
        {"epochs": 120},
        "Three views of the cheapest of 2500 draws, which keep five strict inequalities at every step.",
        "Each slack has a log barrier for its prior, without which the law has infinite mass at the boundary.",
    ),
}
