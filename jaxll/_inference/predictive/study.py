"""A fitted model on a design: its chunks of replicates, and the steps that they need."""

from math import ceil, sqrt
from typing import Any

import jax
import numpy as np

from jaxll._accuracy.pilot import LARGEST_ERROR, TOLERANCE
from jaxll._accuracy.time_error import scattered
from jaxll._base.warnings import warn
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.predictive.programs import (
    Form,
    Rows,
    flows,
    form_of,
    indicated_errors,
    normals_for_effects,
    probed_step,
    run_replicates,
)
from jaxll._inference.problem import FittingProblem
from jaxll._paths.snapshots import Snapshots

_MOST_IN_A_CHUNK, _NUMBERS_IN_A_CHUNK = 32, 2**22
_PILOT_SEED = np.array([0x7265, 0x706C], np.uint32)
_PILOT_SERIES, _EXAMINED_PATHS, _EXAMINED_ROWS, _REFINED_GAPS = 64, 8, 32, 1024
# The indicator judges smooth means. Where noise depends on the state, quantiles need more steps.
_FEWEST_SUBSTEPS, _FEWEST_IF_SKEWED = 4, 16
# Shorter steps may not save a path that fails, so that alone asks for fewer.
_MOST_SUBSTEPS, _MOST_AFTER_FAILURES = 1024, 64


class Study:
    """The fitted model on a design. It must be used inside the problem's `precision()`."""

    def __init__(self, objective: Objective, values: np.ndarray, problem: FittingProblem) -> None:
        self._objective, self._values, self._problem = objective, values, problem
        self._typical, table = objective.typical_values(values), problem.table
        self._inputs = None, problem.model, jax.device_put(table), objective.template
        self.form: Form = form_of.static_result(*self._inputs, self._typical)
        own = len(self._typical) if objective.effect_count else 0
        self._numbers_in_a_path = self.form.footprint + own
        numbers = len(table.ts) * (table.ys.shape[1] + 2 * self.form.size + own)
        numbers += self.form.footprint
        self.width = min(max(_NUMBERS_IN_A_CHUNK // numbers, 1), _MOST_IN_A_CHUNK)

    def _parameters(self, seed: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For each replicate and series, or else one vector for all."""
        if not (effects := self._objective.effect_count):
            return self._typical
        count = len(self._problem.data.series)
        draws = np.asarray(normals_for_effects(seed, numbers, count, effects), float)
        drawn = np.asarray(self._objective.drawn_values(self._values, draws))
        # A table has room for more series than it holds, so that one more compiles nothing.
        return np.pad(drawn, ((0, 0), (0, 2 ** (count - 1).bit_length() - count), (0, 0)), "edge")

    def run(self, seed: np.ndarray, first: int, substeps: Any) -> Rows:
        """A chunk of replicates, from number `first` on. `substeps` may differ between the rows."""
        numbers = first + np.arange(self.width, dtype=np.uint32)
        counts = np.broadcast_to(substeps, len(self._problem.table.ts)).astype(np.int32)
        parameters = self._parameters(seed, numbers)
        return jax.device_get(run_replicates(*self._inputs, parameters, seed, numbers, counts))

    def _of_the_pilot(self, paths: np.ndarray, series: Any) -> np.ndarray:
        """The parameters of each of these replicates and series, or else one vector for all."""
        parameters = self._parameters(_PILOT_SEED, np.arange(self.width, dtype=np.uint32))
        return parameters[paths, series] if parameters.ndim > 1 else parameters

    def substeps(self, given: int | None) -> int:
        """The steps in each gap, from a pilot run on a fixed key. Warn if they are too few."""
        if given and given * len(self._problem.table.ts) >= 2**31:
            raise ValueError(f"`substeps` = {given:,} makes over 2**31 steps in all. Give fewer.")
        if self.form.is_exact:
            return given or 1
        fewest = _FEWEST_SUBSTEPS if self.form.has_additive_noise else _FEWEST_IF_SKEWED
        substeps = given or max(self._problem.model.substeps, fewest)
        while True:
            error, has_failed = self._error(substeps)
            wanted = ceil(substeps * min(1.1 * sqrt(error / TOLERANCE), 4))
            if has_failed and substeps < _MOST_AFTER_FAILURES:
                wanted = 4 * substeps
            elif error <= TOLERANCE:
                return substeps
            if given or substeps >= _MOST_SUBSTEPS:
                break
            substeps = min(wanted, _MOST_SUBSTEPS)
        if error > LARGEST_ERROR:
            warn(
                f"The simulated data may be wrong: {substeps:,} steps between two rows are too few "
                "for the drift, the noise or the jumps. Raise `substeps`, or give a switched "
                "signal as an `Input`."
            )
        return substeps

    def _error(self, substeps: int) -> tuple[float, bool]:
        """Roughly the bias of such steps, in standard deviations; and whether any path failed."""
        table, total = self._problem.table, len(self._problem.data.series)
        chosen = np.unique((total * scattered(min(total, _PILOT_SERIES))).astype(int))
        is_run = np.isin(table.series, chosen) & ~table.is_first
        if not len(used := np.flatnonzero(is_run & (table.gaps > 0))):
            return 0.0, False
        pilot = self.run(_PILOT_SEED, 0, substeps * is_run)
        error = max(self._indicated(pilot, substeps, used), self._refined(pilot, substeps, used))
        return error, not np.isfinite(pilot.x[:, used]).all()

    def _refined(self, pilot: Rows, substeps: int, used: np.ndarray) -> float:
        """How far shorter steps move the drift's flow over a gap, in the row where that is most.

        The indicator sees only a few states, and may miss what happens just after a dose.
        """
        count = min(_REFINED_GAPS, max(_NUMBERS_IN_A_CHUNK // self._numbers_in_a_path, 1))
        picks, paths = (len(used) * scattered(count)).astype(int), np.arange(count) % self.width
        rows = used[picks]
        parameters = self._of_the_pilot(paths, self._problem.table.series[rows])
        # An odd count shares no aliasing with an even one.
        coarse, fine = (
            np.asarray(
                flows(*self._inputs, parameters, rows, pilot.x[paths, rows - 1], np.int32(k))
            )
            for k in (substeps, 2 * substeps + 1)
        )
        # The unit is the replicates' spread; and, for where they have none, part of their size.
        states = np.ma.masked_invalid(pilot.x[:, used])
        sizes, moves = abs(states).mean(axis=0), states.std(axis=(0, 1))
        units = states.std(axis=0) + np.minimum(sizes, moves) / 10 + moves / 1000 + 1e-9 * sizes
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.ma.filled(np.ma.masked_invalid(abs(coarse - fine)) / units[picks], 0)
        means = np.bincount(picks, changes.max(axis=1)) / np.maximum(np.bincount(picks), 1)
        return 4 / 3 * float(means.max())

    def _indicated(self, pilot: Rows, substeps: int, used: np.ndarray) -> float:
        """The indicator on a few paths, at rows of which half are picked by the time they span."""
        table, picks = self._problem.table, scattered(_EXAMINED_ROWS // 2)
        labels = np.unique(table.series[used])
        series = labels[(len(labels) * scattered(_EXAMINED_PATHS)).astype(int)]
        owns = [used[table.series[used] == each] for each in series]
        longest, paths = 2 ** max(map(len, owns)).bit_length(), np.arange(len(owns)) % self.width

        def examined(own: np.ndarray, shift: float) -> np.ndarray:
            shares, elapsed = (picks + shift) % 1, np.cumsum(table.gaps[own])
            by_time = np.searchsorted(elapsed, shares * elapsed[-1])
            return own[np.sort(np.append(by_time, (shares * len(own)).astype(int)))]

        rows = np.stack(list(map(examined, owns, scattered(len(owns)) / len(picks))))
        gaps = table.gaps[rows]
        ends = table.starts[rows] + gaps * (probed_step(rows, substeps) + 1) / substeps
        seen = Snapshots(
            *(each[:, :, None] for each in (ends, gaps, pilot.within[paths[:, None], rows]))
        )
        grids = [np.append(table.starts[own[0]], table.ts[own]) for own in owns]
        ts = np.stack([np.pad(each, (0, longest - len(each)), "edge") for each in grids])
        parameters = self._of_the_pilot(paths, series)
        parameters = np.broadcast_to(parameters, (len(series), parameters.shape[-1]))
        errors = indicated_errors(*self._inputs, parameters, series, ts, seen, np.int32(substeps))
        return float(np.mean(np.nan_to_num(np.asarray(errors), posinf=1e6)))
