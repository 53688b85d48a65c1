"""The parts of `jaxrare.ActiveLearning`, and the criteria and clustering that they are made of."""

from jaxrare.learning._acquisitions import ExpectedFeasibility, MisclassificationReduction, Pointwise, U
from jaxrare.learning._calibration import VarianceCalibration
from jaxrare.learning._candidates import Candidates
from jaxrare.learning._criteria import contour_improvement, expected_feasibility, misclassification, u_function
from jaxrare.learning._designs import LatinHypercube
from jaxrare.learning._iteration import Check, Iteration
from jaxrare.learning._parts import Acquisition, InitialDesign, Population, StoppingCriterion
from jaxrare.learning._populations import FixedPopulation, MixturePopulation
from jaxrare.learning._step import Step
from jaxrare.learning._stopping import BoundsGap, LeastU, ProbabilityRange
from jaxrare.learning.policies._exploration import Exploration
from jaxrare.learning.policies._importance import ImportanceCorrection
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.learning.policies._verification import Verification
from jaxrare.learning.targets._statistic import Statistic, Superquantile
from jaxrare.learning.targets._target import Assessment, Estimate, Target, Verdict
from jaxrare.sampling._kmeans import weighted_kmeans

__all__ = [
    "Acquisition",
    "Assessment",
    "BoundsGap",
    "Candidates",
    "Check",
    "Estimate",
    "ExpectedFeasibility",
    "Exploration",
    "FixedPopulation",
    "ImportanceCorrection",
    "InitialDesign",
    "Iteration",
    "LatinHypercube",
    "LeastU",
    "MisclassificationReduction",
    "MixturePopulation",
    "Past",
    "Pointwise",
    "Policy",
    "Population",
    "ProbabilityRange",
    "Proposal",
    "Statistic",
    "Step",
    "StoppingCriterion",
    "Superquantile",
    "Target",
    "U",
    "VarianceCalibration",
    "Verdict",
    "Verification",
    "contour_improvement",
    "expected_feasibility",
    "misclassification",
    "u_function",
    "weighted_kmeans",
]
