"""Whether a journal's runs are those of the model as it is now. When in doubt, some are repeated."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare._engine.validation import Question
from jaxrare.io._journal import START_AFRESH, Journal, JournalError, Point, Run
from jaxrare.simulators._command import Command
from jaxrare.simulators._errors import SetupError, SimulatorError
from jaxrare.simulators._files import file_digest, text_digest
from jaxrare.simulators._fingerprint import Fingerprint, fingerprint
from jaxrare.simulators._gradients import gradients_differ
from jaxrare.simulators._repeats import difference, worth_repeating
from jaxrare.simulators._watch import Watch


class Provenance:
    """Keeps the runs of two models from meeting in one answer."""

    def __init__(
        self,
        asked: Question,
        journal: Journal,
        model: Any,
        repeat: Callable[[list[Point]], list[Run]],
        has_other_params: Callable[[Run], bool],
    ) -> None:
        self._asked, self._journal, self._model, self._repeat = asked, journal, model, repeat
        self.doubts_params = any(map(has_other_params, journal.successes()))
        self.study = _digest_of(asked)
        self._parts = self._take_parts()
        self._digests = self._digest(self._parts)
        self._watch = Watch(self._parts, self._differs)

    def _take_parts(self) -> Fingerprint:
        if self._journal.path is None and not isinstance(self._model, Command):
            return Fingerprint("")
        parts = fingerprint(self._model)
        parts.mentioned -= parts.sources | {Path(self._journal.path or "").absolute()}
        return parts

    def _digest(self, parts: Fingerprint) -> dict[str, Any]:
        def digests(paths: set[Path]) -> dict[str, str]:
            return {self._journal.name_of(path): file_digest(path) for path in sorted(paths)}

        return {"code": parts.code, "sources": digests(parts.sources), "mentioned": digests(parts.mentioned)}

    @contextlib.contextmanager
    def checked(self) -> Iterator[bool]:
        """The span of a study. It yields whether the model has changed since the journal was written."""
        changed, is_vouched_for = self._check_journal()
        try:
            yield changed
            self._check_mentioned()
        finally:
            self._close(is_vouched_for)
        if saved := set(filter(self._differs, self._parts.held)):
            warnings.warn(
                f"{self._names(saved)} changed during the study. The answer is for the model as it was at the start",
                stacklevel=1,
            )

    def _check_journal(self) -> tuple[bool, bool]:
        """Whether the model has changed, and whether the journal's runs are now known to be its own."""
        journal, now = self._journal, self._digests
        if now in journal.models and now["code"] is not None and not self.doubts_params:
            return False, True
        if journal.models and (old := journal.successes()):
            if not self._agrees_with(journal.models[-1], old):
                return True, False
            self._watch.after_repeats()
        changed = bool(journal.models) and now not in journal.models
        if now not in journal.models:
            journal.accept_model(now)
        return changed, True

    def _agrees_with(self, before: dict[str, Any], old: list[Run]) -> bool:
        """True if repeated runs agree, and False if they went unchecked. It raises if the outputs differ now."""
        journal, now = self._journal, self._digests
        news = _news(before, now, journal.path)
        if self.doubts_params and now in journal.models:
            news = f"The params, or how a design reaches the model, may have changed since {journal.path} was written"
        # A function is often changed just to get a study that was broken off going again. A deck seldom is.
        must_check = now["sources"] != before.get("sources", {}) or self.doubts_params
        must_check |= any(run.gradient for run in old)  # wrong ones end a study, and mending them changes no value
        must_check |= isinstance(self._model, Command) and now["code"] != before.get("code")
        if not must_check and not journal.ended and journal.study in (None, self.study):
            return self._go_on_unchecked(news, "")
        pairs = self._repeated(old)
        if all(new.error and not new.worked for _, new in pairs):
            if must_check:
                raise SimulatorError(f"{news}, and the runs that were repeated as a check fail:\n{pairs[0][1].error}")
            return self._go_on_unchecked(news, f". The runs that were repeated as a check fail:\n{pairs[0][1].error}")
        if found := difference(pairs, old):
            raise JournalError(f"{journal.path} is the journal of another model. {news}: {found}. {START_AFRESH}")
        if any(gradients_differ(*pair) for pair in pairs):
            journal.forget_gradients()
            warnings.warn(f"{news}, and gives other gradients. Only the values of its runs are used", stacklevel=1)
        elif now not in journal.models:
            warnings.warn(
                f"{news}. {len(pairs)} of its {len(old)} runs were repeated and agree, so all are used. "
                "If the change acts where those did not look, use a new journal",
                stacklevel=1,
            )
        return True

    def _go_on_unchecked(self, news: str, cause: str) -> bool:
        warnings.warn(
            f"{news}, and its runs are used unchecked. If the outputs have changed too, use a new journal{cause}",
            stacklevel=1,
        )
        return False

    def sees_an_edit(self) -> bool:
        """As each run ends: whether a source of the model has been saved with other content."""
        self._watch.after_run()
        return bool(self._watch.edited & self._parts.sources)

    def check_edit(self, since: list[Run]) -> None:
        """Raise unless the model as edited gives what it gave before."""
        names, old = self._names(self._watch.edited), self._journal.successes() or since
        if found := difference(self._repeated(old), old):
            raise SetupError(
                f"The model changed during the study, in {names}: {found}. "
                "Undo the edit to go on from the runs before it, or start afresh with a new journal"
            )
        self._watch.after_repeats()
        if self._watch.edited:
            warnings.warn(f"{names} changed during the study. The runs that were repeated agree", stacklevel=1)
        self._digests = self._refreshed(self._watch.accept())
        self._journal.accept_model(self._digests)

    def _check_mentioned(self) -> None:
        """Only at the end is it clear that a file was edited once, and is not the model's log."""
        if self._watch.edited and self._journal.successes():
            self._journal.accept_model({})
            self.check_edit([])

    def _close(self, is_vouched_for: bool) -> None:
        # Runs after the edit of a source were held back. Those after any other are in the journal.
        if self._watch.surely_edited - self._parts.sources:
            self._journal.accept_model({})  # no model is vouched for, so no later study can skip the check
        elif is_vouched_for and self._watch.edited <= self._parts.sources:
            self._accept_own_changes()

    def _accept_own_changes(self) -> None:
        """What the model did to itself, such as counting its calls or writing a log, leaves it the same model."""
        if self._journal.path is None:
            return
        parts, after = self._take_parts(), self._refreshed(self._watch.written)
        created = self._digest(Fingerprint("", mentioned=parts.mentioned - self._parts.mentioned))["mentioned"]
        after |= {"code": parts.code, "mentioned": after["mentioned"] | created}
        if after not in self._journal.models:
            self._journal.accept_model(after, also=True)

    def _differs(self, path: Path) -> bool:
        kind = "sources" if path in self._parts.sources else "mentioned"
        return file_digest(path) != self._digests[kind].get(self._journal.name_of(path))

    def _refreshed(self, paths: set[Path]) -> dict[str, Any]:
        new = self._digest(Fingerprint("", paths & self._parts.sources, paths & self._parts.mentioned))
        return self._digests | {kind: self._digests[kind] | new[kind] for kind in ("sources", "mentioned")}

    def _names(self, paths: Iterable[Path]) -> str:
        return ", ".join(sorted(map(self._journal.name_of, paths)))

    def _repeated(self, runs: list[Run]) -> list[tuple[Run, Run]]:
        chosen = worth_repeating(runs, self._asked, may_be_mixed=not all(self._journal.models))
        return [(chosen[new.point.key], new) for new in self._repeat([run.point for run in chosen.values()])]


def _news(before: dict[str, Any], now: dict[str, Any], journal: Path | None) -> str:
    old, new = (digests.get("sources", {}) | digests.get("mentioned", {}) for digests in (before, now))
    if files := [name for name in sorted(old | new) if before and old.get(name) != new.get(name)]:
        return f"The model has changed since {journal} was written, in {', '.join(files[:5])}"
    if before.get("code") and now["code"]:
        return f"The model's code has changed since {journal} was written"
    return f"The model may have changed since {journal} was written"


def _digest_of(asked: Question) -> str:
    numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves((jax.random.key_data(asked.key), asked.task))]
    return text_digest((asked.label, asked.task.question, asked.goal.subject, numbers))
