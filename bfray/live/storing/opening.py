"""The ways to start: from keywords, from a saved state, and from a file."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bfray.bandit.workload import read_weights
from bfray.common.errors import InputError, located
from bfray.engines.reading import read_setting
from bfray.engines.scheduling import check_pages
from bfray.engines.settings import SETTINGS, Settings
from bfray.live.deciding.clock import Clock
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.options import AllocatorOptions, agreed_options, read_options
from bfray.live.deciding.past_rewards import PastRewards, read_log
from bfray.live.deciding.roster import Names, Roster
from bfray.live.deciding.saved import SavedState
from bfray.live.deciding.saving import restore, roster_of
from bfray.live.storing.database import Setup, is_allocator_file
from bfray.live.storing.event_file import EventFile
from bfray.live.storing.state_file import File, full_path, read_state

Keywords = Mapping[str, Any]
Weights = dict[str, dict[str, float]]  # by group and arm


def created(
    groups: Names, given: Keywords, log: PastRewards | None, clock: Clock | None
) -> Dispatcher:
    roster = Roster(groups)
    options = read_options(list(roster.groups), _without_weights(given))
    if options.slots:
        check_pages(
            options.settings, options.slots, list(roster.groups), roster.sizes(), options.quota
        )
    stated = _read_weights(given.get("weights"), roster.names())
    dispatcher = Dispatcher(options, roster, clock)
    weights = {}
    if log is not None:
        _check_log(log)
        dispatcher.pass_time()
        weights = read_log(log, options, roster, dispatcher.rewards)
        dispatcher.update_flags()
    for group, own in stated.items():
        weights |= {roster.groups[group][name]: weight for name, weight in own.items()}
    for arm, weight in weights.items():
        dispatcher.arrays.set_weight(arm, weight)
    if options.needs_a_function or roster.weights() or dispatcher.rewards.kinds:
        dispatcher.use_plans()
    elif log is None:
        dispatcher.use_kernel()
    else:
        dispatcher.use_kernel().start_from_log()
    return dispatcher


def restored(
    place: object, state: SavedState, given: Keywords, run_code: bool, clock: Clock | None
) -> Dispatcher:
    roster = roster_of(state)
    _check_weights(place, given, roster)
    stored = AllocatorOptions.from_json(state)
    groups = list(roster.groups)
    options = agreed_options(place, stored, groups, _without_weights(given), run_code)
    dispatcher = Dispatcher(options, roster, clock)
    restore(dispatcher, state)
    return dispatcher


def loaded(file: File, given: Keywords, run_code: bool, clock: Clock | None) -> Dispatcher:
    if is_allocator_file(file):  # Only SQLite may read it, or the process could lose its locks.
        raise InputError(f"{file} is a database, not a saved state. Use Allocator.open")
    dispatcher = restored(file, read_state(file), given, run_code, clock)
    dispatcher.decisions.skip_ids()
    return dispatcher


def opened(
    file: File,
    groups: Names | None,
    given: Keywords,
    log: PastRewards | None,
    state: File | None,
    run_code: bool,
    clock: Clock | None,
) -> EventFile:
    """Open or make a file. The call that made it opens it too, whatever has changed since."""
    path = full_path(file)
    names = None if groups is None else Roster(groups).names()
    if state is not None and (names or log is not None):
        raise InputError("a state brings its own groups and rewards. Leave out groups and log")

    first: dict[str, list[str]] = {}  # the arms that the file was made with
    changed: dict[str, Any] = {}  # the given keywords that are not as the file was made

    def create() -> Dispatcher:
        if state is not None:
            return loaded(state, given, run_code, clock)
        if names is None:
            raise InputError(f"there is no allocator in {path}. To make one, pass its groups")
        return created(names, given, log, clock)

    def reopen(setup: Setup, latest: SavedState) -> Dispatcher:
        first.update(setup["groups"])
        if names and list(names) not in (list(first), list(dict(latest["groups"]))):
            raise InputError(
                f"{path} was made with the groups {list(first)}, not {list(names)}. "
                "Leave groups out to use the file's, or start another file"
            )
        changed.update((k, value) for k, value in given.items() if not _is_as_made(k, value, setup))
        return restored(path, latest, _without_weights(changed), run_code, clock)

    event_file = EventFile(path)
    event_file.open(create, reopen)
    roster = event_file.dispatcher.roster
    try:
        if names and _difference(names, first) and (odd := _difference(names, roster.names())):
            raise InputError(
                f"{path} has other arms: {odd}. Open it without groups, "
                "then use add_arms and retire_arms"
            )
        _check_weights(path, changed, roster)
    except InputError:
        event_file.close()
        raise
    return event_file


def _check_log(log: PastRewards) -> None:
    file = log.get("file") if isinstance(log, Mapping) else log
    if is_allocator_file(file):
        raise InputError(
            f"log: {file} is an allocator's database. Pass its rewards instead: "
            'Allocator.open(path).decisions().drop_nulls("reward")'
        )


def _check_weights(place: object, given: Keywords, roster: Roster) -> None:
    if not _agree(_read_weights(given.get("weights"), roster.names()), roster.weights()):
        raise InputError(f"{place} has other weights. Leave them out, then use set_arm")


def _agree(stated: Weights, stored: Weights) -> bool:
    """Compare weights. More may be stored, from a log or `set_arm`, and none that is 1."""
    return all(
        stored.get(group, {}).get(name, 1) == weight
        for group, own in stated.items()
        for name, weight in own.items()
    )


def _is_as_made(key: str, value: object, setup: Setup) -> bool:
    """Return whether a keyword that a running allocator can change has its first value."""
    groups = dict(setup["groups"])
    with suppress(InputError):
        if key == "weights":
            return _agree(_read_weights(value, groups), setup.get("weights", {}))
        if key in SETTINGS and SETTINGS[key].is_by_group:
            made = getattr(Settings.from_json(setup["settings"]), key)
            return bool(read_setting(key, value, list(groups)) == made)
    return False


def _read_weights(value: object, names: Mapping[str, list[str]]) -> Weights:
    with located("weights"):
        return {} if value is None else read_weights(value, names)


def _without_weights(given: Keywords) -> Keywords:
    return {key: value for key, value in given.items() if key != "weights"}


def _difference(given: dict[str, list[str]], stored: dict[str, list[str]]) -> str | None:
    for group, arms in given.items():
        known = set(stored.get(group, ()))
        if odd := (set(arms) - known) or (known - set(arms)):
            arm = min(odd)
            return f"its group {group!r} {'lacks' if arm in arms else 'also has'} {arm!r}"
    return None
