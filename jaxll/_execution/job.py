"""A request for paths, checked once."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxll._base.arithmetic import working_dtype
from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.validation import as_count, as_state, check_instance, check_signature
from jaxll._compiler.branches import eagerly
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._data.signals import during, inputs_in
from jaxll._execution.devices import as_mesh
from jaxll._execution.progress import begin_progress
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.bounds import check_start
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._model.stops import as_inputs, stops_for
from jaxll._model.system import System
from jaxll._paths.functionals.base import Functional, Point, check_track, over_functionals
from jaxll._paths.grid.grid import Grid, Times, make_grid
from jaxll._paths.jumps.arrivals import check_jump_count
from jaxll._random.bits import INITIAL_STATE, Streams, as_key, seed_of
from jaxll._random.noise import Noise
from jaxll._schemes.base import Scheme
from jaxll._schemes.profiles import check_memory


class Size(NamedTuple):
    """The paths that the user asked for, and the most to step at once."""

    paths: int
    chunk: int | None


class Job(eqx.Module):
    """Which paths to simulate, and where."""

    sde: SDE
    x0: PyTree
    grid: Grid
    seed: Array
    noise: Noise
    track: PyTree
    mesh: Mesh | None = eqx.field(static=True)
    progress: int | None = eqx.field(static=True)
    """The paths that fill the progress bar, if there is one."""

    def bound(self, args: PyTree, scheme: Scheme) -> tuple[System, Scheme, Vector]:
        """The model with its parameters, the scheme for a run of it, and a state to start from."""
        system = bind(self.sde, state := example_state(self.x0), args)
        scheme.check_suits(system)
        check_memory(scheme, system, 1, self.device)
        start = system.to_vector(state)
        return system, scheme.about(system, self.grid.t0, start), start

    def with_steps(self, steps: int | Array) -> "Job":
        """With this many steps in each block of the grid, as an input of the program."""
        blocks = 1 if self.grid.offsets is None else len(self.grid.offsets) - 1
        return replace(self, grid=replace(self.grid, steps=numpy_for(steps).int32(steps * blocks)))

    @property
    def device_count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def process_count(self) -> int:
        return (
            1 if self.mesh is None else len({each.process_index for each in self.mesh.devices.flat})
        )

    @property
    def device(self) -> Any:
        """One of this process's devices, of the kind that the job runs on."""
        if self.mesh is not None and self.mesh.local_devices:
            return self.mesh.local_devices[0]
        chosen = jax.default_device.value
        return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def draw_initial_state(x0: Any, key: Array) -> PyTree:
    return as_state("x0", call_traced("x0", x0, key))


def initial_states(system: System, x0: PyTree, streams: Streams) -> Array:
    """A row for each stream's path."""
    if not callable(x0):
        return jnp.broadcast_to(system.to_vector(x0), (len(streams.low), system.d))
    states = jax.vmap(partial(draw_initial_state, x0))(streams.keys(0, INITIAL_STATE))
    return jax.vmap(system.to_vector)(states)


def example_state(x0: PyTree) -> PyTree:
    """The initial state, or one draw of it that does not depend on the user's key."""
    return draw_initial_state(x0, jax.random.key(0)) if callable(x0) else x0


@compiled
def _first_state(_: None, x0: Any, key: Array) -> PyTree:
    return draw_initial_state(x0, key)


@compiled
def _times_closed_over(args: PyTree, sde: SDE, x0: PyTree, track: PyTree) -> list[Any]:
    def tracked(system: System, t: Scalar, x: Vector) -> None:
        point = Point(system, t, x, Streams(*jnp.zeros(2, jnp.uint32)))

        def step(each: Functional) -> None:
            each.advance(each.begin(point), point, t)

        over_functionals(step, during((0, 1), track))

    return bind(sde, example_state(x0), args).times_closed_over(tracked)


def make_job(
    sde: SDE,
    x0: PyTree,
    times: Times,
    *,
    paths: Any,
    key: Any,
    scheme: Scheme | None,
    noise: Noise,
    track: PyTree,
    chunk: Any,
    devices: Any,
    progress: bool,
    args: PyTree = None,
) -> tuple[Job, Size]:
    check_instance("sde", sde, SDE, "jaxll.SDE(drift, diffusion)")
    if scheme is not None:
        check_instance("scheme", scheme, Scheme, "jaxll.MomentLL()")
    check_instance("noise", noise, Noise, "jaxll.Gaussian()")
    check_track(track)
    key, paths = as_key(key), as_count("paths", paths)
    chunk = None if chunk is None else as_count("chunk", chunk)
    if callable(x0):
        check_signature("x0", x0, "key")
    else:
        x0 = eagerly(as_state, "x0", x0)
        check_start("x0", x0, sde.lower, sde.upper)
    if (sde.lower or sde.upper) and not noise.is_gaussian:
        raise ValueError(
            "A step near `lower` or `upper` needs a normal draw to keep its mean, and this "
            "`noise` is discrete. Use Gaussian(), Sobol() or Antithetic()."
        )
    if progress:
        begin_progress(paths)
    shapes = _first_state(None, x0, key) if callable(x0) else x0
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(shapes)))
    called = _times_closed_over.static_result(args, sde, x0, track)
    sde = sde.with_stops(stops_for(inputs_in((sde, track)), called))
    times = times._replace(inputs=[*inputs_in(args), *as_inputs(sde.stops)])
    grid = eagerly(make_grid, times, dtype)
    if sde.jumps and not is_traced(grid.span):
        check_jump_count(sde.jumps, float(grid.span))
    job = Job(
        sde, x0, grid, seed_of(key), noise, track, as_mesh(devices), paths if progress else None
    )
    return job, Size(paths, chunk)
