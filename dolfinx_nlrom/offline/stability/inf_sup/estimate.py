"""An estimate of the inf-sup constant, for a problem that has no proof.

A model is built with it all the same, but none of its answers is certified.
"""

import numpy as np

from ....online.stability_bound import StabilityBound, StabilityEvidence, StabilityKind
from ....parameters.expressions import Program, number, times
from ..result import StabilityResult
from ..stability_problem import StabilityProblem
from .anchored_operator import CANDIDATE_COUNT, TRIAL_SEED, AnchoredOperator, box_samples


def from_samples(problem: StabilityProblem) -> StabilityResult:
    """Return a share of the least singular value that is met at a few samples. Collective.

    The estimate is proportional to the theta of the pivot term, so that it follows a parameter that
    scales the whole operator.
    """
    tuning = problem.tuning.inf_sup
    samples = box_samples(problem)
    operator = AnchoredOperator.without_structure(problem, samples)
    points = []
    sigmas = []
    for k in range(tuning.estimate_anchors):
        candidates = samples[CANDIDATE_COUNT * k : CANDIDATE_COUNT * (k + 1)]
        point, enclosure = operator.factor_anchor(candidates, TRIAL_SEED)
        while len(enclosure) < tuning.estimate_steps and not enclosure.is_stuck:
            enclosure.refine()
        points.append(point)
        sigmas.append(enclosure.observed.sigma)
    operator.factor.release()
    scale = ("abs", operator.formula.scale(operator.anchor_thetas(points[0])))
    scales = Program.of([scale])(np.array(points))[:, 0]
    least = tuning.estimate_share * np.min(np.array(sigmas) / scales)
    bound = StabilityBound.of_formula(
        times(number(least), scale),
        kind=StabilityKind.INF_SUP,
        rests_on=StabilityEvidence.ESTIMATE,
        risk=0.0,
        derivation="estimated",
    )
    return StabilityResult(bound, factorizations=tuning.estimate_anchors)
