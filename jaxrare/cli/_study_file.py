"""A study file, read and checked. docs/command-line.md lists its keys."""

import contextlib
import dataclasses
import functools
import multiprocessing
import shutil
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrare
from jaxrare._core.settings import require_count
from jaxrare._core.shapes import Key
from jaxrare._engine.levels import listed_levels
from jaxrare._engine.validation import goal_of, require_room
from jaxrare.cli._event_text import output_named, parse_event
from jaxrare.cli._python_model import PythonModel, end_with_parent
from jaxrare.cli._section import Section
from jaxrare.cli._study_dependence import read_dependence
from jaxrare.cli._study_inputs import count_random, read_inputs
from jaxrare.inputs import input_map
from jaxrare.inputs._build import map_of
from jaxrare.io._journal import Journal
from jaxrare.io._lock import lock_files
from jaxrare.io._tables import Table, read_table
from jaxrare.methods._base import Method
from jaxrare.problem._event import Event, shown
from jaxrare.problem._problem import split_inputs
from jaxrare.simulators._command import Command
from jaxrare.simulators._output import TAKES, Output, place_of_gradient
from jaxrare.simulators._returned import require_outputs
from jaxrare.simulators._session import within_reach

VERSION = 1
_CONNECT_SECONDS = 30  # a Dask scheduler may still be starting
_METHODS = (
    *("ActiveKriging", "QeAKMCS", "EAKMCS", "AKMCS", "SequentialDesign", "StochasticIS"),
    *("MonteCarlo", "ImportanceSampling", "SubsetSimulation", "BayesianSubsetSimulation", "FORM", "SORM"),
)
_COMMAND_KEYS = {
    **dict.fromkeys(("template", "files"), object),
    **dict.fromkeys(("output", "pattern", "take"), str),
    **{"exit_codes": list, "timeout": float, "retries": int},
}


class StudyFile:
    _TABLES: tuple[str, ...] = "model", "inputs", "outputs", "correlation", "copula", "goal", "method", "run"
    _GOAL_KEYS: tuple[str, ...] = "tail", "alpha", "threshold", "event", "output", "on_failure"

    def __init__(self, path: Path, seed: int | None, journal: Path | None) -> None:
        root = self._read(path)
        self._model, self._run, goal = root.table("model", {}), root.table("run", {}), root.table("goal")
        self._model.allow("command", "python", "stochastic", "gradient", *_COMMAND_KEYS)
        self._run.allow("seed", "workers", "journal", "start", "scheduler", "scheduler_file")
        goal.allow(*self._GOAL_KEYS)

        self.path, self.stochastic = path, self._model.get("stochastic", bool, False)
        self.options: dict[str, Any] = {
            "tail": goal.choice("tail", ("lower", "upper"), "lower"),
            "on_failure": goal.choice("on_failure", ("exclude", "failure", "safe"), "exclude"),
        }
        self._inclusive: list[tuple[Any, float]] = []
        self._read_goal(goal, root.table("outputs", {}))
        self.method = self._read_method(root.table("method", {}))
        if not self.stochastic:
            with root.blamed("inputs"):
                require_room(self.method, self.question, count_random(root.table("inputs")))
        self.stated = read_inputs(root.table("inputs"))
        self.inputs = {name: stated.input for name, stated in self.stated.items()}
        with root.blamed("inputs"):
            self.layout, self._independent = split_inputs(self.inputs)[0], input_map(self.inputs)
        self.columns = self.layout.labels
        self.options |= read_dependence(root, self.inputs)
        with self._run.blamed("seed"):
            seed = require_count("seed", self._run.get("seed", int, 0) if seed is None else seed, 0, 2**63 - 1)
        self.key: Key = jax.random.key(seed)
        self.journal = journal or path.parent / self._run.get("journal", str, f"{path.stem}.journal.jsonl")
        self.start_file = self._run.file("start") if "start" in self._run else None
        self._states_tail = "tail" in goal
        own = path.with_name(f"{path.stem}.journal.jsonl"), path.with_name(f"{path.stem}.runs")
        self.needed = [path, *own, self.journal, *lock_files(self.journal), *root.named_files()]

    def _read(self, path: Path) -> Section:
        root = Section.read(path)
        if root.get("version", int, VERSION) > VERSION:
            raise root.error("version", "is newer than this jaxrare. Upgrade it")
        for key in ("seed", "workers", "journal", "start"):
            if key in root:
                raise root.error(key, "belongs under [run]")
        root.allow("version", *self._TABLES)
        return root

    def _read_goal(self, goal: Section, outputs: Section) -> None:
        self.level_name = goal.one_of("alpha", "threshold", *["event"] * ("event" in goal))
        self.question = "quantile" if self.level_name == "alpha" else "probability"
        self.output = output_named(goal.get("output", str)) if "output" in goal else None
        if self.level_name == "event" and (extra := [key for key in ("tail", "output") if key in goal]):
            raise goal.error(extra[0], "has no meaning beside an event, which says that itself. Remove it")
        with goal.blamed(self.level_name):
            is_event = self.level_name == "event"
            self.level: Any = self._event(goal) if is_event else _level(goal, self.level_name)
            levels = listed_levels(self.question, self.level) or [self.level]
            self.goals = [goal_of(self.question, level, self.output, self.options["tail"]) for level in levels]
        self.goal = self.goals[0]
        self._read_outputs(goal, outputs, "event" if is_event else "output")

    def _event(self, table: Section) -> Event:
        return parse_event(table.get("event", str), self._inclusive)

    def warn_of_ties(self, result: jaxrare.Result) -> None:
        """A limit with <= or >= is read as strict, which matters only if the output can equal it."""
        y, names = np.asarray(result._design.y), result.outputs or ()
        for name, limit in self._inclusive:
            if name in names and (ties := np.sum(y[:, names.index(name)] == limit)):
                warnings.warn(
                    f"{shown(name)} is exactly {limit:g} in {ties} runs. An event is strict even with <= or >=, so "
                    "those runs count as outside it. To count them, put the limit between two values of the output",
                    stacklevel=1,
                )

    def _read_outputs(self, goal: Section, outputs: Section, key: str) -> None:
        self._outputs = {name: _where_to_read(outputs.table(name)) for name in outputs.values}
        if self._outputs and not self.goal.reader:
            raise goal.error("", f'say which of {list(self._outputs)} is meant, with output = "..." or event = "..."')
        if self._outputs:
            with goal.blamed(key):
                require_outputs(self.goal, self._outputs)
        elif self.goal.reader and "command" in self._model:
            raise goal.error("", "it names outputs, so each needs a table [outputs.NAME] that says where to read it")

    @property
    def output_columns(self) -> dict[Any, str]:
        """The columns of a table that hold the outputs, by the outputs' names. That of an only output is None."""
        if self.goal.reader is None:
            return {None: self.column("y")}
        names = self._outputs or self.goal.reader.names
        indices = [name for name in names if isinstance(name, int)]
        return {name: self.column(shown(name)) for name in (range(max(indices) + 1) if indices else names)}

    def filled(self, table: Table) -> tuple[Table, Any]:
        """The rows that have an output, and the outputs. A row with none is a run still to be made."""
        table = table.where_filled(*self.output_columns.values())
        y = {name: table.numbers(column, failures=True) for name, column in self.output_columns.items()}
        return table, y[None] if None in y else np.column_stack(list(y.values())) if 0 in y else y

    @property
    def constants(self) -> dict[str, float]:
        if not (fixed := self._independent._constants):
            return {}
        return {self.columns[at]: value for at, value in zip(fixed.columns, fixed.values.tolist(), strict=True)}

    @property
    def random_columns(self) -> list[str]:
        constants = self.constants
        return [name for name in self.columns if name not in constants]

    def points_in(self, table: Table) -> np.ndarray:
        """A constant may lack a column. Any other input that does is NaN."""
        constants, rows = self.constants, len(table.lines)
        columns = [
            table.numbers(name) if name in table.cells else np.full(rows, constants.get(name, np.nan))
            for name in self.columns
        ]
        return np.column_stack(columns)

    def problem(self, model: Any) -> jaxrare.Problem:
        return (jaxrare.StochasticProblem if self.stochastic else jaxrare.Problem)(model, self.inputs, **self.options)

    def _any_run(self) -> jaxrare.Problem:
        """A problem whose distributions can give every run of this study."""
        return self.problem(print)

    def column(self, name: str) -> str:
        """The name of one of jaxrare's own columns in a table, with a prefix if an input is called so."""
        return f"jaxrare_{name}" if name.casefold() in map(str.casefold, self.columns) else name

    def about_the_tail(self) -> str:
        if self.level_name == "event":
            return f"Check the event under [goal] in {self.path}."
        stated = "" if self._states_tail else ' It gives no tail, which means "lower".'
        return f"Check tail and threshold under [goal] in {self.path}.{stated}"

    def stored_runs(self) -> Journal:
        if not self.journal.exists():
            raise ValueError(f"{self.journal} does not exist, so there are no runs yet. First: jaxrare run {self.path}")
        return Journal(self.journal, {"inputs": [*self.columns], "params": None, "stochastic": self.stochastic}).read()

    @functools.cached_property
    def start(self) -> Any:
        """Earlier runs as ``(x, y)``, or None."""
        if self.start_file is None:
            return None
        if not self.method._learns:
            raise self._run.error("start", f"{type(self.method).__name__} cannot use it: only kriging methods can")
        columns = list(self.output_columns.values())
        table, y = self.filled(read_table(self.start_file, [*self.random_columns, *columns], [*self.constants]))
        if not table.lines:
            raise self._run.error("start", f"{self.start_file} has no row with an output in the column {columns[0]}")
        x = self.points_in(table)
        reached = within_reach(map_of(self._any_run()), x)
        if not reached.any():
            raise self._run.error("start", f"the distributions can give no row of {self.start_file}. Check its units")
        if left_out := np.array(table.lines)[~reached].tolist():
            warnings.warn(
                f"{self.start_file}: the distributions cannot give the inputs of {len(left_out)} runs, which are "
                f"left out. The first is on line {left_out[0]}",
                stacklevel=1,
            )
        return x[reached], jax.tree.map(lambda column: column[reached], y)

    def _read_method(self, section: Section) -> Method:
        name = section.choice("name", _METHODS, "StochasticIS" if self.stochastic else "ActiveKriging")
        kind = getattr(jaxrare, name)
        keys = [field.name for field in dataclasses.fields(kind) if field.name not in ("surrogate", "exceedance")]
        section.allow("name", *keys)
        if self.question not in kind._questions:
            fault = f"{name} cannot estimate a {self.question}. Change it, or goal.{self.level_name}"
            raise section.error("name", fault)
        values = {key: section.get(key, object) for key in keys if key in section}
        if values.get("gradients") is True and not self.has_gradient:
            raise section.error("gradients", "the model gives none. Say where they are with gradient under [model]")
        values = ({"gradients": self.has_gradient} if "gradients" in keys else {}) | values
        with section.blamed():
            return kind(**{key: value.lower() if isinstance(value, str) else value for key, value in values.items()})

    @property
    def has_model(self) -> bool:
        return "command" in self._model or "python" in self._model

    @property
    def has_gradient(self) -> bool:
        of_an_output = any("gradient" in where for where in self._outputs.values())
        return bool(self._model.get("gradient", object, False)) or of_an_output

    def model(self) -> Callable[..., Any]:
        section, folder = self._model, self.path.parent.absolute()
        if section.one_of("command", "python") == "python":
            section.allow("python", "stochastic", "gradient")
            section.get("gradient", bool, False)
            model = PythonModel(str(folder), section.get("python", str))
            try:
                return model.loaded()
            except (Exception, SystemExit) as error:
                cause = f"{type(error).__name__}: {error}"
                raise section.error("python", f'cannot be loaded ({cause}). It must be "module:function"') from None
        for key in ("template", "files"):
            section.require_paths(key, folders=key == "files")
        options = {key: section.get(key, kind) for key, kind in _COMMAND_KEYS.items() if key in section}
        options |= {"take": section.choice("take", TAKES, None), "outputs": self._outputs or None}
        options |= _where_the_gradient_is(section)
        with section.blamed():
            command = Command(section.get("command", object), folder=folder, runs=f"{self.path.stem}.runs", **options)
        with section.blamed("command"):
            command._require_known_placeholders({*self.columns, *["seed"] * self.stochastic})
        # With a scheduler the solver may be installed on the workers alone.
        if not self._uses_dask() and not shutil.which(command._program()):
            name = command.arguments[0]
            if (folder / name).is_file():
                raise section.error("command", f"the program {name!r} is not executable. Run: chmod +x {folder / name}")
            raise section.error("command", f"the program {name!r} was not found in {folder} or on the PATH")
        return command

    def _uses_dask(self) -> bool:
        return "scheduler" in self._run or "scheduler_file" in self._run

    @contextlib.contextmanager
    def executor(self, workers: int | None) -> Iterator[Any]:
        with self._run.blamed("workers"):
            workers = require_count("workers", self._run.get("workers", int, 1) if workers is None else workers)
        pool: Any = contextlib.nullcontext()
        if self._uses_dask():
            pool = self._dask_client()
        elif workers > 1 and "python" in self._model:
            pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), end_with_parent)
        elif workers > 1:
            pool = ThreadPoolExecutor(workers)
        with pool as executor:
            yield executor

    def _dask_client(self) -> Any:
        key = self._run.one_of("scheduler", "scheduler_file")
        try:
            from distributed import Client

            where = self._run.get(key, str) if key == "scheduler" else str(self._run.file(key))
            return Client(timeout=_CONNECT_SECONDS, **{"address" if key == "scheduler" else key: where})
        except ImportError:
            raise self._run.error(key, "needs Dask: pip install distributed") from None
        except OSError as error:
            raise self._run.error(key, f"{error}. Start the scheduler first") from None


def _level(goal: Section, key: str) -> Any:
    return goal.numbers(key).tolist() if isinstance(goal.get(key, object), list) else goal.get(key, float)


def _where_to_read(section: Section) -> dict[str, Any]:
    section.allow("file", "pattern", "take", "gradient")
    where = {key: section.get(key, str, None) for key in ("file", "pattern")}
    where["take"] = section.choice("take", TAKES, None)
    with section.blamed():
        Output(**where)
    return where | _where_the_gradient_is(section)


def _where_the_gradient_is(owner: Section) -> dict[str, Any]:
    if "gradient" not in owner:
        return {}
    (section := owner.table("gradient")).allow("file", "pattern")
    where = {key: section.get(key, str) for key in ("file", "pattern") if key in section}
    with section.blamed():
        place_of_gradient(where)
    return {"gradient": where}
