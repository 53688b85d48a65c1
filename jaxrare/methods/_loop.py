"""The one active-learning loop."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrare import learning
from jaxrare._core.compilation import compiled
from jaxrare._core.control import branch
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import MANY_INPUTS, MAX_INPUTS, as_float, as_int
from jaxrare.learning import Iteration
from jaxrare.learning._batch import joined
from jaxrare.learning._candidates import edge_points
from jaxrare.learning._gradient_check import check_run, gradient_check
from jaxrare.learning._margin import margin_of
from jaxrare.learning._populations import predicts_dearly
from jaxrare.learning._steps import spare_rows, with_each_value, without_repeats
from jaxrare.learning._twins import twin_run
from jaxrare.learning._verification import on_the_limit_state
from jaxrare.methods._base import Method, Outcome, first_status
from jaxrare.methods._batches import (
    appended,
    blank,
    exploration_first,
    first_batch,
    first_history,
    first_keys,
    new_points,
)
from jaxrare.methods._design_point import design_point
from jaxrare.methods._ending import PATIENCE, Rules, Standing, Streak, standing
from jaxrare.methods._findings import findings, no_findings
from jaxrare.methods._learners import EachMode, Learnt, OneOutput
from jaxrare.methods._reading import failure_doubt, read
from jaxrare.problem._runs import Batch, Runs
from jaxrare.problem._status import Status
from jaxrare.problem._task import Task
from jaxrare.surrogate import Kriging, _custom
from jaxrare.surrogate._gradient_kriging import with_gradients

MAX_INPUTS_WITH_GRADIENTS = 2000
MAX_CALLS = 2000

ADAPTIVE_KRIGING = Kriging(
    trend="auto",
    kernel="blend",
    prior=True,
    starts=2,
    coordinates=("standard", "physical", "logarithmic", "rotated"),
    choose_by="likelihood",
    compare_growth=1.15,
    warp=True,
    noise=True,
    regimes=True,
)

_PARTS = {
    "initial_design": learning.InitialDesign,
    "population": learning.Population,
    "acquisition": learning.Acquisition,
    "stop": learning.StoppingCriterion,
    "exploration": learning.Exploration | None,
    "calibration": learning.VarianceCalibration | None,
    "verification": learning.Verification | None,
}


class State(NamedTuple):
    batch: Batch
    status: Array
    key: Array
    learnt: Learnt
    expected: Any
    """The verification's record."""
    streak: Streak
    figures: dict[str, Array]
    """Those that are read once, at the end."""
    steps: Array
    history: dict[str, Array]


class ActiveLearning(Method):
    """The loop of all the kriging methods, with parts that you can swap. Its defaults are `ActiveKriging`'s.

    ::

        run the initial design
        repeat:
            fit the surrogate to the runs
            draw a population, and read the answer from the surrogate on it
            end if the stopping criterion has passed ``passes`` times in a row, and nothing is left to explore
            run the exploration's points, and fill the batch with the acquisition's

    Each part subclasses a class of `jaxrare.learning`. docs/own-method.md shows how to write them.

    Args:
        surrogate: `Kriging`, `BayesianKriging`, or any object with ``fit(key, x, y, mask)``. That gets
            points (n, d) in standard space, the outputs (n,), and which rows are runs that worked. It returns a
            pytree with ``predict(x) -> (mean, sd)``, and if it can ``covariance(x)`` and ``leave_one_out()``.
        exploration, calibration, verification: None to do without.
        max_calls: the budget of model calls, at most 2000.
        run_on: go on to ``max_calls`` after the rule is met, as the papers' error histories do.
        min_distance: drop a new point that is closer than this to another in standard space.
        gradients: learn from each run's gradient as well. The surrogate must then be a `Kriging`.

    >>> ActiveLearning(acquisition=learning.ExpectedFeasibility(), max_calls=100)
    ActiveLearning(acquisition=ExpectedFeasibility(), max_calls=100)
    """

    _learns: ClassVar[bool] = True
    _traced = (*_PARTS, "min_distance")

    surrogate: Any = ADAPTIVE_KRIGING
    initial_design: learning.InitialDesign = learning.LatinHypercube()
    population: learning.Population = learning.MixturePopulation()
    acquisition: learning.Acquisition = learning.MisclassificationReduction()
    stop: learning.StoppingCriterion = learning.ProbabilityRange()
    exploration: learning.Exploration | None = learning.Exploration()
    calibration: learning.VarianceCalibration | None = learning.VarianceCalibration()
    max_calls: int = 500
    passes: int = 2
    run_on: bool = False
    min_distance: float = 1e-4
    gradients: bool = False
    verification: learning.Verification | None = learning.Verification()

    def __post_init__(self) -> None:
        self._require_counts("max_calls", least=3, most=MAX_CALLS)
        self._require_counts("passes")
        self._require_flags("run_on", "gradients")
        self._require_positive("min_distance")
        _custom.require_surrogate(self.surrogate)
        if self.gradients and not (type(self.surrogate) is Kriging and isinstance(self.surrogate.kernel, str)):
            raise ValueError('gradients=True needs a Kriging surrogate whose kernel is "matern52" or "blend"')
        for name, kind in _PARTS.items():
            if not isinstance(part := getattr(self, name), kind):  # type: ignore[arg-type]
                wanted = getattr(kind, "__args__", [kind])[0].__name__
                hint = ". Wrap a function in jaxrare.learning.Pointwise" * (name == "acquisition" and callable(part))
                raise TypeError(f"{name} must be an instance of jaxrare.learning.{wanted}, not {part!r}{hint}")

    def _check(self, task: Task) -> None:
        super()._check(task)
        if task.dimension > (most := MAX_INPUTS_WITH_GRADIENTS if self.gradients else MAX_INPUTS):
            refuse_inputs("kriging with gradients" if self.gradients else "kriging on values alone", most, task)
        if self.gradients and task.inputs._has_steps():
            raise ValueError("gradients=True needs continuous inputs. One that is discrete or from data has no slope")

    @property
    def _keeps_gradients(self) -> bool:
        return self.gradients

    def ask(self, state: State) -> Batch:
        return replace(state.batch, derivative=int(self.gradients))

    def init(self, key: Array, task: Task, runs: Runs, *earlier: Any) -> State:
        design_key, key = first_keys(key, runs.size)
        initial = self.initial_design._for_gradients(task.dimension) if self.gradients else self.initial_design
        design, verification = initial.points(design_key, task), self._verification(task)
        _require_points(self.initial_design, design, len(design), task.dimension)
        rows = max(len(design), self.acquisition._rows) + spare_rows(task.inputs)
        history = first_history(self.max_calls + 1, **dict.fromkeys(("cov", "error", *self._recorded), ()))
        history["passed"] = jnp.asarray(np.zeros(self.max_calls + 1, bool))
        batch, status = first_batch(
            design, rows, runs.size, self.max_calls, runs.calls, self.population._is_blind(task)
        )
        return State(
            with_each_value(task.inputs, batch, runs._trimmed(), self.max_calls),
            status,
            key,
            learnt=self._learner(task).first(key, task, runs._trimmed(), rows),
            expected=verification and verification._first(runs),
            streak=Streak(as_int(0), jnp.asarray(np.False_)),
            figures=self._no_figures(task),
            steps=as_int(0),
            history=history,
        )

    def tell(self, task: Task, state: State, runs: Runs, y: Array, *derivatives: Array) -> State:
        learner, rows = self._learner(task), len(state.batch.u)
        fit_key, draw_key, check_key, select_key = split_at(state.key, runs.size, 4)
        learnt, seen, surrogate = learner.learn(fit_key, task, state.learnt, runs._trimmed(), state.batch.count, y)
        iteration = self._assess(draw_key, check_key, self._begin(task, seen, surrogate, state.key))
        verification, expected = self._verification(task), state.expected
        verifies: Any = False
        if verification:
            verifies = verification._is_due(expected, iteration, self.stop._accuracy)
            check, correction = verification._judge(expected, runs, iteration, verifies, self.stop._accuracy)
            iteration = iteration._with(check=check, _correction=correction)
        exploring = without_repeats(task.inputs, self._tests(select_key, iteration), seen)
        iteration = iteration._with(_reserved=exploring.count) if exploring else iteration

        doubt = failure_doubt(iteration)
        limits = None if task.is_quantile else task.level if task.system is None else task.system.levels
        rules = Rules(self.passes, self.run_on, self.max_calls, rows + PATIENCE, self.stop._accuracy, limits)
        now = standing(rules, iteration, doubt, state.streak, state.steps, state.batch.count)
        batch = branch(
            now.goes_on,
            lambda: self._next_batch(select_key, iteration, exploring, now.settles_edge, verifies, rows),
            lambda: Batch(state.batch.u, as_int(0)),
        )
        batch = without_repeats(task.inputs, batch, seen)
        learnt = learner.expecting(learnt, surrogate, iteration.threshold, batch.u)
        if verification:
            expected = verification._expect(expected, iteration, batch, verifies & ~now.settles_edge)
        return self._record(task, state._replace(batch=batch, learnt=learnt, expected=expected), iteration, now, doubt)

    def _learner(self, task: Task) -> OneOutput:
        surrogate = with_gradients(self.surrogate, task.dimension) if self.gradients else self.surrogate
        return (OneOutput if task.system is None else EachMode)(surrogate, self.calibration)

    def _verification(self, task: Task) -> learning.Verification | None:
        applies = self.verification and self.verification._applies(task.dimension, self.gradients)
        return self.verification if applies else None

    def _begin(self, task: Task, runs: Runs, surrogate: Any, study_key: Array) -> Iteration:
        level = task.level if task.is_quantile else surrogate.scale.level(task.level)
        size = self.population._final_size(self.stop._accuracy, self.gradients or predicts_dearly(runs))
        settings = task.failed_side, self.min_distance, size
        return Iteration(task.is_quantile, runs, study_key, surrogate, level, *settings)._at(level)

    def _assess(self, draw_key: Array, key: Array, iteration: Iteration) -> Iteration:
        """Draw the population, read the answer from it, and let the stopping criterion judge that."""
        margin_key, check_key = split_at(key, 0, 2)
        iteration = iteration._reading(_returned(self.population.draw(draw_key, iteration), learning.Candidates))
        if self.stop._needs_margin or self.acquisition._needs_margin:
            margin = margin_of(margin_key, iteration.candidates, iteration.threshold, iteration._surrogate)
            iteration = iteration._with(_margin=margin)
        return iteration._with(check=_returned(self.stop.check(check_key, iteration), learning.Check))

    @property
    def _fits_noise(self) -> bool:
        return getattr(_custom.settings_of(self.surrogate), "noise", False)

    def _tests(self, key: Array, iteration: Iteration) -> Batch | None:
        """The runs that must be made before the study may end, whatever the stopping criterion says."""
        rows, batches = self.acquisition._rows, [check_run(key, iteration.runs)] if self.gradients else []
        if self._fits_noise:
            batches.append(twin_run(key, iteration, self.stop._accuracy))
        if self.exploration and iteration.dimension <= MANY_INPUTS:
            batches.append(self.exploration._points(iteration, rows))
        return joined(batches, rows) if batches else None

    def _next_batch(
        self, key: Array, iteration: Iteration, exploring: Any, settles_edge: Array, verifies: Any, rows: int
    ) -> Batch:
        chosen = self.acquisition.select(key, iteration)
        chosen = chosen if isinstance(chosen, Batch) else Batch(chosen)
        _require_points(self.acquisition, chosen.u, self.acquisition._rows, iteration.dimension)

        def along_the_edge() -> Array:
            return edge_points(key, iteration.candidates, iteration.threshold, len(chosen.u))

        def elsewhere() -> Array:
            points = branch(
                verifies, lambda: on_the_limit_state(key, iteration, len(chosen.u)), lambda: as_float(chosen.u)
            )
            return exploration_first(exploring, points)

        points = branch(settles_edge, along_the_edge, elsewhere)
        return new_points(Batch(points, chosen.count), iteration.runs, self.min_distance, self.max_calls, rows)

    @property
    def _recorded(self) -> tuple[str, ...]:
        return *self.stop.recorded, *["inflation"] * (self.calibration is not None)

    def _record(self, task: Task, state: State, iteration: Iteration, now: Standing, doubt: Any) -> State:
        """Read the answer, more precisely if it is the last, and add it to the history."""
        final = state.batch.count == 0
        estimate, interval, answer = read(iteration, now.passed, doubt, final, now.passed)
        row = (iteration.check.recorded or {}) | {
            "calls": iteration.runs.calls,
            "estimate": estimate,
            "interval": interval,
            "cov": answer.probability.cov,
            "error": iteration.check.error,
            "passed": now.streak.passes,
            "inflation": iteration._surrogate.calibration,
        }
        if missing := state.history.keys() - row.keys():
            raise ValueError(f"{type(self.stop).__name__}.check must record {sorted(missing)}, as its class says")
        history, steps = appended(state.history, state.steps, {name: row[name] for name in state.history})
        return state._replace(
            status=_status(final, now.status, self.stop._is_too_noisy(iteration.is_quantile, answer)),
            streak=now.streak,
            figures=branch(final, lambda: self._figures(task, iteration), lambda: state.figures),
            steps=steps,
            history=history,
        )

    def _figures(self, task: Task, iteration: Iteration) -> dict[str, Array]:
        return {"design_point": design_point(iteration)} | (
            findings(iteration, task.sign, self.stop._accuracy) if self._fits_noise else {}
        )

    def _no_figures(self, task: Task) -> dict[str, Array]:
        return {"design_point": blank(task.dimension)} | (no_findings(task) if self._fits_noise else {})

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        (state,) = states
        last = {name: column[state.steps - 1] for name, column in state.history.items()}
        diagnostics, sound = _custom.settings_of(self.surrogate)._diagnose(state.learnt.fit)
        details = {name: last[name] for name in ("cov", "error", *self._recorded)} | diagnostics | self.stop._details
        details |= state.figures | {"design_point": task.inputs.to_physical(state.figures["design_point"])}
        if not task.is_quantile:
            details["reliability_index"] = -ndtri(last["estimate"])
        if self.gradients:
            details["gradient_error"] = gradient_check(runs).error
        surrogate = self._learner(task).evidence(task, state.learnt, runs)
        status = first_status((~sound & (state.status == Status.CONVERGED), Status.POOR_MIXING), otherwise=state.status)
        return Outcome(last["estimate"], last["interval"], status, details, surrogate, state.history)


def refuse_inputs(method: str, most: int, task: Task) -> None:
    ways = {MAX_INPUTS: "ActiveKriging", MAX_INPUTS_WITH_GRADIENTS: "ActiveKriging(gradients=True)"}
    others = "".join(f"{way} takes {limit}. " for limit, way in ways.items() if task.dimension <= limit)
    raise ValueError(
        f"{method} takes at most {most} inputs, not {task.dimension}. {others}SubsetSimulation has no limit."
    )


def _require_points(part: Any, points: Any, rows: int, dimension: int) -> None:
    if jnp.shape(points) != (rows, dimension):
        raise ValueError(
            f"{type(part).__name__} must give points of shape {(rows, dimension)}, not {jnp.shape(points)}"
        )


def _returned(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"a part returned a {type(value).__name__} in place of a jaxrare.learning.{kind.__name__}")
    return value


@compiled
def _status(final: Any, ending: Array, too_noisy: Array) -> Array:
    noisy = (ending == Status.CONVERGED) & too_noisy
    return first_status((~final, Status.RUNNING), (noisy, Status.TOO_FEW_SAMPLES), otherwise=ending)
