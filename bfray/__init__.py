"""Fair bandits: simulation sweeps on Ray, and live allocation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bfray.common.errors import InputError, NobodyFree

if TYPE_CHECKING:
    from bfray.auditing.audit import Audit, audit
    from bfray.bandit.protocol import Arms, Policy, Problem, RunState, World
    from bfray.bandit.seen import Choice, Seen
    from bfray.live.allocator import Allocator, Decision
    from bfray.plugins.decorators import compiled, remembers
    from bfray.plugins.toolkit import by_merit
    from bfray.sweep.api import Results, load, run

__version__ = "0.4.0"
__all__ = [
    "Allocator",
    "Arms",
    "Audit",
    "Choice",
    "Decision",
    "InputError",
    "NobodyFree",
    "Policy",
    "Problem",
    "Results",
    "RunState",
    "Seen",
    "World",
    "audit",
    "by_merit",
    "compiled",
    "load",
    "remembers",
    "run",
]

# Imported at first use, so that the command line starts quickly.
_HOMES = {
    "bfray.sweep.api": ("Results", "load", "run"),
    "bfray.auditing.audit": ("Audit", "audit"),
    "bfray.bandit.protocol": ("Arms", "Policy", "Problem", "RunState", "World"),
    "bfray.plugins.decorators": ("compiled", "remembers"),
    "bfray.bandit.seen": ("Choice", "Seen"),
    "bfray.plugins.toolkit": ("by_merit",),
    "bfray.live.allocator": ("Allocator", "Decision"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'bfray' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
