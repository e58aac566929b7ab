"""Finding each function that a sweep names or is passed, with the files that it declares."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bfray.bandit.metrics import METRICS
from bfray.common.errors import Caution, InputError, located
from bfray.common.numbers import shown
from bfray.common.statistics import ENDS
from bfray.plugins.capture import LAMBDA_NAME, capture, check_helper_modules
from bfray.plugins.code import UserCode
from bfray.plugins.files import Files, folder_of
from bfray.plugins.find import as_policy, find_code, parameters_of, with_marks
from bfray.plugins.metric import own_metric
from bfray.plugins.watching import warnings_from_text, watching
from bfray.sweep.spec.columns import FIXED_COLUMNS
from bfray.sweep.spec.parameters import Signature, check_all_taken, plain_parameter

_CAPTURED_MODULE = "script"
# The tables have these columns besides the settings and the metrics.
_OTHER_COLUMNS = ("run_id", "seed", "seeds", "t", "cpu_seconds", "worst_floor_slack")
_STORED_FINALS = ("best_mean", "best_value", "earlier_regret")


class CodeReader:
    """It must be used while the current folder is the copy of `files`, if there are any."""

    def __init__(self, folder: Path, notes: list[str], files: Files | None = None) -> None:
        self.folder = folder
        self.notes = notes
        self._files = files.digest if files else ""
        self._found: dict[tuple[str, object], tuple[UserCode, Signature]] = {}
        self._captured: dict[str, Mapping[str, str]] = {}  # each one's sources, by its reference

    def read(self, role: str, named: Any) -> tuple[UserCode, Signature]:
        """Find a policy, merit, world or metric. `named` is "module:name", or the function."""
        key = role, named if isinstance(named, str) else id(named)
        if key not in self._found:
            self._found[key] = self._find(role, named)
        return self._found[key]

    def with_params(self, code: UserCode, params: Mapping[str, Any]) -> UserCode:
        code = replace(code, params=dict(sorted({**code.params, **params}.items())))
        if any(not isinstance(value, int | float) for value in params.values()):
            self._warn_from_text(replace(code, sources={}))
        return code

    def world(self, named: Any, params: Mapping[str, Any]) -> UserCode:
        with located("means"):
            code, signature = self.read("world", named)
        with located("means_params"):
            signature.taken_from(params)
            check_all_taken(params, [signature], "world")
            return self.with_params(code, {k: plain_parameter(k, v) for k, v in params.items()})

    def metrics(self, listed: list[Any], params: Mapping[str, Any]) -> tuple[UserCode, ...]:
        with located("metrics"):
            found = [self.read("metric", named) for named in listed if not _is_built_in(named)]
            _check_names([own_metric(code).name for code, _ in found])
        with located("metric_params"):
            plain = {name: plain_parameter(name, value) for name, value in params.items()}
            taken = [signature.taken_from(plain) for _, signature in found]
            check_all_taken(plain, [signature for _, signature in found], "metric")
        return tuple(
            self.with_params(code, {name: plain[name] for name in names})
            for (code, _), names in zip(found, taken, strict=True)
        )

    def _find(self, role: str, named: Any) -> tuple[UserCode, Signature]:
        code_warnings: list[str] = []
        if callable(named):
            code = self._capture(named)
        elif isinstance(named, str):
            code = find_code(named, self.folder)
        else:
            raise InputError(f'{shown(named)} is no {role}. Name a function as "module:name"')
        code = replace(code, files=self._files)
        with watching([code], code_warnings, generators=False):
            parameters = parameters_of(code, role, self.notes)
        self.notes += map(Caution, code_warnings)
        if code.is_captured:
            check_helper_modules(code)
        if parameters is not None:  # A partial has given these already.
            parameters = {
                name: must and name not in code.params for name, must in parameters.items()
            }
        signature = Signature(code.reference, parameters)
        check_all_taken(code.params, [signature], role)
        code = as_policy(code) if role == "policy" else with_marks(code)
        self._warn_from_text(code)
        return code, signature

    def _capture(self, function: Any) -> UserCode:
        """Two different functions of one name get the modules `script` and `script2`."""
        code = capture(function, _CAPTURED_MODULE)
        number = 1
        while self._captured.setdefault(code.reference, code.sources) != code.sources:
            number += 1
            code = capture(function, f"{_CAPTURED_MODULE}{number}")
        params = {name: plain_parameter(name, value) for name, value in sorted(code.params.items())}
        return replace(code, params=params)

    def _warn_from_text(self, code: UserCode) -> None:
        declared = folder_of(self._files) if self._files else None
        code_warnings = map(Caution, warnings_from_text(code, self.folder, declared))
        self.notes += [warning for warning in code_warnings if warning not in self.notes]


def _is_built_in(named: object) -> bool:
    """Every run has the built-in metrics, so listing one does no harm."""
    return isinstance(named, str) and named in METRICS


def _check_names(names: list[str]) -> None:
    taken = {*METRICS, *FIXED_COLUMNS, *_OTHER_COLUMNS, *_STORED_FINALS}
    taken |= {f"{name}_{end}" for name in (*METRICS, *names) for end in ENDS}
    for name in names:
        if name == LAMBDA_NAME:
            raise InputError("a metric's column is named as its function. Use `def`, not a lambda")
        if name in taken or names.count(name) > 1:
            raise InputError(f"the tables have another column called {name}. Rename the function")
