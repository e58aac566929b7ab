"""The ways to a book: from keywords, from a saved state, and from a file."""

from collections.abc import Mapping
from typing import Any

from bfray.common.errors import InputError
from bfray.live.book import Book, Clock
from bfray.live.journal import Journal
from bfray.live.log import Log, read_log
from bfray.live.options import Options, agreed_options, read_options
from bfray.live.roster import Names, Roster
from bfray.live.state_file import File, full_path, read_state

Keywords = Mapping[str, Any]


def new_book(groups: Names, given: Keywords, log: Log | None, clock: Clock | None) -> Book:
    roster = Roster(groups)
    options = read_options(list(roster.groups), given)
    if log is not None:
        read_log(log, roster)
    book = Book(options, roster, clock)
    if log is not None:
        book.start_from_log()
    return book


def restored_book(
    place: object, state: Keywords, given: Keywords, run_code: bool, clock: Clock | None
) -> Book:
    roster = Roster(dict(state["groups"]))
    options = agreed_options(place, Options.from_json(state), list(roster.groups), given, run_code)
    book = Book(options, roster, clock)
    book.restore(state, roster)
    return book


def loaded_book(file: File, given: Keywords, run_code: bool, clock: Clock | None) -> Book:
    book = restored_book(file, read_state(file), given, run_code, clock)
    book.leap()
    return book


def open_journal(
    file: File,
    groups: Names | None,
    given: Keywords,
    log: Log | None,
    state: File | None,
    run_code: bool,
    clock: Clock | None,
) -> Journal:
    path = full_path(file)
    names = None if groups is None else Roster(groups).names()
    if state is not None and (names or log is not None):
        raise InputError("a state brings its own groups and rewards. Leave out groups and log")

    def create() -> Book:
        if state is not None:
            return loaded_book(state, given, run_code, clock)
        if names is None:
            raise InputError(f"there is no allocator in {path}. To make one, pass its groups")
        return new_book(names, given, log, clock)

    def reopen(setup: Keywords, latest: Keywords) -> Book:
        if names and list(names) != list(dict(setup["groups"])):
            raise InputError(
                f"{path} was made with the groups {list(dict(setup['groups']))}, not "
                f"{list(names)}. Leave groups out to use the file's, or start another file"
            )
        first.update(setup["groups"])
        return restored_book(path, latest, given, run_code, clock)

    first: dict[str, list[str]] = {}
    journal = Journal(path)
    journal.open(create, reopen)
    if names and _difference(names, first):
        with journal:
            difference = _difference(names, journal.book.roster.names())
        if difference:
            journal.close()
            raise InputError(
                f"{path} has other arms: {difference}. Open it without groups, "
                "then use add_arms and retire_arms"
            )
    return journal


def _difference(given: dict[str, list[str]], stored: dict[str, list[str]]) -> str | None:
    for group, arms in given.items():
        if odd := (set(arms) - set(stored[group])) or (set(stored[group]) - set(arms)):
            arm = min(odd)
            return f"its group {group!r} {'lacks' if arm in arms else 'also has'} {arm!r}"
    return None
