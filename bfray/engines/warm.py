"""Compiling the kernel once a machine. Run as a module, it does that and exits."""

from filelock import FileLock

from bfray.bandit.environments import Environment
from bfray.engines.cache import compiled_marker
from bfray.engines.rounds.simulation import Simulation
from bfray.engines.settings import read_settings


def warm_up() -> None:
    """Load the compiled kernel. If there is none, one process compiles and the others wait."""
    marker = compiled_marker("rounds")
    if not marker.exists():
        with FileLock(marker.with_suffix(".lock")):
            if not marker.exists():
                _play_one_round()
                marker.touch()
    _play_one_round()


def _play_one_round() -> None:
    environment = Environment("warm-up", ("group",), (1,), ((0.0, 1.0),))
    Simulation(environment, read_settings(environment.groups, horizon=1), 0).advance(1)


if __name__ == "__main__":
    warm_up()
