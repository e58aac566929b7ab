"""A book's arms and groups, as columns and as text."""

from typing import Any

from bfray.bandit.shares import share_text
from bfray.live.book import Book


def arm_columns(book: Book) -> dict[str, list[Any]]:
    arms, worth = book.roster.arms(), book.intake.worth()
    return {
        "group": [arm.group for arm in arms],
        "arm": [arm.name for arm in arms],
        "selected": [arm.selected for arm in arms],
        "rewards": [arm.count * worth if book.intake.half_life else int(arm.count) for arm in arms],
        "mean": [arm.total / arm.count if arm.count else None for arm in arms],
        "share": [arm.selected / (book.selected[arm.g] or 1) for arm in arms],
        "paused": [arm.paused for arm in arms],
    }


def group_columns(book: Book) -> dict[str, list[Any]]:
    beta = book.options.settings.beta
    floors = [int(share * (book.t - n)) for share, n in zip(beta, book.missed, strict=True)]
    return {
        "group": list(book.groups),
        "beta": list(map(float, beta)),
        "selected": list(book.selected),
        "floor": floors,
        "slack": [count - floor for count, floor in zip(book.selected, floors, strict=True)],
    }


def describe(book: Book) -> str:
    settings, floors, sizes = (
        book.options.settings,
        group_columns(book)["floor"],
        book.roster.sizes(),
    )
    rows = [["group", "arms", "beta", "floor", "selected", "share", "slack"]]
    for g, (group, count) in enumerate(zip(book.groups, book.selected, strict=True)):
        rows.append([group, f"{sizes[g]:,}", share_text(settings.beta[g])])
        rows[-1] += [f"{floors[g]:,}", f"{count:,}", f"{count / (book.t or 1):.1%}"]
        rows[-1].append(f"{count - floors[g]:,}")
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    head = (
        f"Allocator({settings.policy}, {settings.merit}): {book.t:,} decision{'s' * (book.t != 1)}"
    )
    return "\n".join([f"{head}, {len(book.pending):,} awaiting a reward", *lines])
