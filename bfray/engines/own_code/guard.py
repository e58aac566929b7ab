"""Keeping one run of a user's code from depending on another, and warning where it would have."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from bfray.engines.own_code.function import OwnFunction
from bfray.plugins.code import UserCode
from bfray.plugins.watching import variables_of, watching

_Variables = dict[str, dict[str, bytes]]  # the fingerprints, by module and by name

_CONSEQUENCE = (
    "Each run starts afresh, and has no checkpoints. Keep state with bfray.remembers, or in a "
    "class's own attributes"
)


class Guard:
    """It follows one run from its start. It costs nothing if the run has no code of a user's."""

    def __init__(self, codes: Sequence[UserCode]) -> None:
        self._codes = codes
        self._variables: list[_Variables] | None = None
        self._has_hidden_state = False

    def watching(self, code_warnings: list[str]) -> AbstractContextManager[None]:
        """Run the user's code inside this."""
        return self._watching(code_warnings) if self._codes else nullcontext()

    def finds_hidden_state(
        self, functions: Sequence[OwnFunction], code_warnings: list[str]
    ) -> bool:
        """Say whether the run holds anything that a checkpoint would leave out."""
        for function in functions:
            if function.params and function.has_changed_its_params:
                code_warnings.append(
                    f"{function.code.reference} changes its parameters. {_CONSEQUENCE}"
                )
                self._has_hidden_state = True
        return self._has_hidden_state

    @contextmanager
    def _watching(self, code_warnings: list[str]) -> Iterator[None]:
        with watching(self._codes, code_warnings, generators=False):
            for code in self._codes if self._variables is None else ():
                code.load_module()
        if self._variables is None:
            self._variables = [variables_of(code) for code in self._codes]
        try:
            with watching(self._codes, code_warnings):
                yield
        finally:
            self._reset_changed_modules(self._variables, code_warnings)

    def _reset_changed_modules(self, before: list[_Variables], code_warnings: list[str]) -> None:
        """The run goes on with the modules that it has, and the next one loads them again."""
        for code, variables in zip(self._codes, before, strict=True):
            changed = []
            for module, now in variables_of(code).items():
                # A module that a function imports is first seen after that has run.
                earlier = variables.setdefault(module, now)
                changed += [name for name in now if now[name] != earlier.get(name)]
            if changed:
                code_warnings.append(
                    f"the module of {code.reference} changes its variable {changed[0]} during a "
                    f"run. {_CONSEQUENCE}"
                )
                self._has_hidden_state = True
                code.unload()
