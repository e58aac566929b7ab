import numpy as np
import pytest
from scipy import stats

from bfray.bandit.environments import Environment
from bfray.engines.reading import read_settings
from bfray.engines.start import start_simulation
from bfray.plugins.code import UserCode
from tests.reference import Reference


def drawn(sizes, ends=(0.6, 0.85), **options):
    groups = tuple(f"g{g}" for g in range(len(sizes)))
    return Environment("drawn", groups, tuple(sizes), (ends,) * len(sizes), **options)


def given(*means, **options):
    groups = tuple(f"g{g}" for g in range(len(means)))
    sizes = tuple(map(len, means))
    return Environment("given", groups, sizes, means=np.concatenate(means, dtype=float), **options)


def simulation(environment, seed=0, **settings):
    return start_simulation(environment, read_settings(environment.groups, **settings), seed)


def finished(environment, seed=0, **settings):
    run = simulation(environment, seed, **settings)
    run.advance(run.settings.horizon)
    return run.record()


def bits(record):
    return numbers_of(record).tobytes()


def numbers_of(record):
    """All of them but its CPU time."""
    parts = [record.t, *record.curves.values(), record.groups, record.arms, record.yardsticks]
    parts += [record.misplaced, record.unserved]
    parts += vars(record.exposures).values() if record.exposures else []
    return np.concatenate([np.ravel(part) for part in parts if part is not None], dtype=float)


def assert_same_curves(record, expected, **tolerance):
    assert record.curves.keys() == expected.curves.keys()
    for name, curve in record.curves.items():
        assert curve == pytest.approx(expected.curves[name], **tolerance), name


def own_function(name, source, **params):
    """A user's policy, as a sweep file's `module:name` would find it."""
    return UserCode(f"mine:{name}", {"mine.py": source}, params=params, is_function=True)


def reference_for(run, kind=Reference, **changes):
    used = {key: value for key, value in vars(run.settings).items() if value is not None}
    return kind(run.environment.sizes, **(used | changes))


def replay(reference, trace):
    """Fail unless the reference allows each decision and the draws fit its probabilities."""
    rng = np.random.default_rng(0)
    quantiles, surplus, variance = [], 0, 0
    for arm, reward in trace:
        arm, chances = int(arm), reference.probabilities()
        assert chances[arm] > 0, f"round {reference.t}: the reference never pulls arm {arm}"
        if chances[arm] < 1:
            # Uniform if the arm was drawn from `chances`. In order of chance, so bias adds up.
            order = np.argsort(chances, kind="stable")
            before = chances[order[: order.tolist().index(arm)]].sum()
            quantiles.append(before + rng.random() * chances[arm])
            surplus = surplus + (np.arange(len(chances)) == arm) - chances
            variance = variance + chances * (1 - chances)
        reference.update(arm, reward)
    if quantiles:
        assert stats.kstest(quantiles, "uniform").pvalue > 1e-4, "draws do not fit"
        assert np.all(np.abs(surplus) <= 4.5 * np.sqrt(variance) + 2), "draws do not fit"
