"""Weak Local Linearization schemes for SDEs with jumps, in JAX."""

from jaxll import _pickles, plot, problems  # noqa: F401
from jaxll._compiler.plain import plain
from jaxll._data.dose_records import dose_records
from jaxll._data.signals import Input
from jaxll._inference.filtering import filter_states
from jaxll._inference.fitting.fit import fit
from jaxll._inference.likelihood import log_likelihood
from jaxll._inference.particles.likelihood import SimulatedLikelihood, simulated_log_likelihood
from jaxll._inference.population.result import RandomEffects
from jaxll._inference.posterior.posterior import posterior
from jaxll._inference.posterior.result import Posterior
from jaxll._inference.report import Fit
from jaxll._inference.states import Forecast, Moments, Prediction, States
from jaxll._linalg.chebyshev import Chebyshev
from jaxll._linalg.expm import expm
from jaxll._linalg.krylov import Krylov, expm_multiply
from jaxll._linalg.pade import Pade
from jaxll._model.emission import Emission
from jaxll._model.jump import Jump
from jaxll._model.lamperti import lamperti
from jaxll._model.observation import Observation
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._model.walls import Absorb, Reflect, Reset
from jaxll._montecarlo.derivatives import Derivatives, derivatives
from jaxll._montecarlo.escape_time import escape_time
from jaxll._montecarlo.estimate import estimate
from jaxll._montecarlo.expectation import expectation
from jaxll._montecarlo.rare_event import rare_event
from jaxll._montecarlo.results import Estimate, Expectation
from jaxll._montecarlo.simulate import Paths, simulate
from jaxll._montecarlo.stationary import stationary
from jaxll._passage.density import passage_density
from jaxll._paths.functionals.base import Integral, Running
from jaxll._paths.functionals.crossings import Barrier, Maximum
from jaxll._random.noise import Antithetic, Gaussian, ThreePoint, TwoPoint
from jaxll._random.sobol import Sobol
from jaxll._schemes.euler import Euler
from jaxll._schemes.heun import Heun
from jaxll._schemes.ll import LL
from jaxll._schemes.matrix_free import MatrixFreeLL
from jaxll._schemes.midpoint import MidpointLL
from jaxll._schemes.moment import MomentLL
from jaxll._schemes.shared import SharedLL
from jaxll._schemes.shoji_ozaki import ShojiOzaki

__version__ = "0.1.0"

__all__ = [
    "Absorb",
    "Antithetic",
    "Barrier",
    "Chebyshev",
    "Derivatives",
    "Emission",
    "Estimate",
    "Euler",
    "Expectation",
    "Fit",
    "Forecast",
    "Gaussian",
    "Heun",
    "Input",
    "Integral",
    "Jump",
    "Krylov",
    "LL",
    "MatrixFreeLL",
    "Maximum",
    "MidpointLL",
    "MomentLL",
    "Moments",
    "Observation",
    "Pade",
    "Passage",
    "Paths",
    "Posterior",
    "Prediction",
    "RandomEffects",
    "Reflect",
    "Reset",
    "Running",
    "SDE",
    "SharedLL",
    "ShojiOzaki",
    "SimulatedLikelihood",
    "Sobol",
    "States",
    "ThreePoint",
    "TwoPoint",
    "derivatives",
    "dose_records",
    "escape_time",
    "estimate",
    "expectation",
    "expm",
    "expm_multiply",
    "filter_states",
    "fit",
    "lamperti",
    "log_likelihood",
    "passage_density",
    "plain",
    "plot",
    "posterior",
    "problems",
    "rare_event",
    "simulate",
    "simulated_log_likelihood",
    "stationary",
]
