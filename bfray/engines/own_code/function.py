"""What a user's policy, world and metric share: parameters, memory, and errors that say where."""

import copy
import traceback
from collections.abc import Mapping
from functools import partial
from typing import Any

from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.plugins.code import UserCode
from bfray.plugins.decorators import is_compiled, new_memory

_SIGNS_OF_WRITING = ("read-only", "can't set attribute", "'Seen' object does not")


class OwnFunction:
    """One run's own copy of a function's parameters, and its memory."""

    def __init__(self, code: UserCode, argument: str, arms: int, groups: int) -> None:
        """`argument` is what the manual calls its first parameter, such as `seen`."""
        self.code = code
        self.plain = code.load()
        self.is_compiled = is_compiled(self.plain)
        self.params = copy.deepcopy(dict(code.params))
        self.memory = new_memory(self.plain, arms, groups)
        self.call = partial(self.plain, **self.params, **self.memory)
        self._argument = argument

    @property
    def has_changed_its_params(self) -> bool:
        return repr(self.params) != repr(dict(self.code.params))

    def saved_memory(self, prefix: str) -> Mapping[str, Floats]:
        return {f"memory.{prefix}.{name}": array for name, array in self.memory.items()}

    def explained(self, error: Exception, t: int) -> Exception:
        """Give the error to raise in place of one that the function raised after `t` rounds."""
        is_writing = any(sign in str(error) for sign in _SIGNS_OF_WRITING)
        if is_writing and isinstance(error, ValueError | AttributeError | TypeError):
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]
            return InputError(
                f"{self.code.reference} ({frame.filename}, line {frame.lineno}), after {t:,} "
                f"rounds, writes to `{self._argument}`, or to another read-only array: "
                f"{frame.line}. Work on a copy, or keep state with bfray.remembers"
            )
        error.add_note(f"{self.code.reference} raised this after {t:,} rounds.")
        return error

    def wrong(self, t: int, what: str, fix: str) -> InputError:
        return InputError(f"{self.place}, after {t:,} rounds, returned {what}. {fix.rstrip('.')}")

    def failed_when_compiled(self, t: int, error: object) -> InputError:
        """Give the error for a fault that did not come again when Python repeated the call."""
        return InputError(
            f"{self.place} failed after {t:,} rounds: {error!r}. Remove @bfray.compiled to see "
            "the line"
        )

    @property
    def place(self) -> str:
        code = getattr(self.plain, "__code__", None)
        line = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
        return self.code.reference + line


def read_only(array: Any) -> Any:
    """Give a view, which follows the array."""
    view = array.view()
    view.flags.writeable = False
    return view
