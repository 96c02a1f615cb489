"""The names under which stored results know modules that have since moved."""

import sys
from importlib import import_module

_MOVED = {
    "_inference.simulated": "_inference.particles",
    "_inference.simulated.likelihood": "_inference.particles.likelihood",
    "_paths.crossings": "_paths.functionals.crossings",
}
sys.modules.update({f"jaxll.{old}": import_module(f"jaxll.{new}") for old, new in _MOVED.items()})
