"""Pictures of paths, convergence, fits, populations and posteriors. They need matplotlib.

Each function draws on the axes that it is given, or on new ones, and returns them. Where a state
has several components, `component` picks one: its place among the flattened entries, or a key.
"""

from jaxll.plot._fits import predictive, subjects
from jaxll.plot._posteriors import pairs, traces
from jaxll.plot._runs import convergence, paths
from jaxll.plot._states import fit, residuals
from jaxll.plot._trials import passage

__all__ = [
    "convergence",
    "fit",
    "pairs",
    "passage",
    "paths",
    "predictive",
    "residuals",
    "subjects",
    "traces",
]
