"""Invented logs to try the audit on. Each comes from a seed, and has faults to be found."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from random import Random
from typing import NamedTuple

_START = datetime(2026, 1, 5, 9)  # a Monday morning


class _Agent(NamedTuple):
    team: str
    name: str
    skill: float  # the chance of solving a normal ticket
    fte: float = 1.0
    takes_hard: bool = False
    favour: float = 1.0  # what the dispatcher gives, as a multiple of what is earned


_AGENTS = (
    _Agent("new", "ana", 0.60),
    _Agent("new", "bo", 0.55, fte=0.5),
    _Agent("new", "cy", 0.65),
    _Agent("new", "dev", 0.50),
    _Agent("senior", "eli", 0.80, takes_hard=True),
    _Agent("senior", "fay", 0.75, takes_hard=True),
    _Agent("senior", "gus", 0.70, favour=1.8),
    _Agent("senior", "hana", 0.80, favour=0.45),
    _Agent("senior", "ivo", 0.70),
    _Agent("senior", "jo", 0.75, fte=0.5),
    _Agent("senior", "kai", 0.65),
    _Agent("senior", "lena", 0.75),
)
_DAYS = 60  # Only working days count.
_TICKETS_A_DAY = 100
_DROUGHT = range(30, 40)
_HARD_SHARE = 0.15
_HARD_EASE = 0.4

_CLICK_RATES = {  # in the top slot
    "new": {"acorn": 0.12, "birch": 0.09, "clover": 0.14, "dune": 0.07},
    "established": {
        **{"ember": 0.15, "fjord": 0.13, "grove": 0.10, "harbor": 0.16},
        **{"iris": 0.08, "juniper": 0.12, "kestrel": 0.11, "lark": 0.14},
    },
}
_PAGES = 20_000
_ATTENTION = (1, 0.63, 0.5)
_CHANCE_OF_NEW = (0.03, 0.12, 0.50)  # in each slot
_PROMOTED = "grove"
_PROMOTION = 2.5


def desk_tickets() -> bytes:
    """The new team gets little for two weeks, gus is favoured, and hana is passed over."""
    random = Random(1)
    rows = []
    for number in range(_DAYS * _TICKETS_A_DAY):
        day, place = divmod(number, _TICKETS_A_DAY)
        minutes = (place + random.random()) * 8 * 60 / _TICKETS_A_DAY
        opened = _START + timedelta(weeks=day // 5, days=day % 5, minutes=minutes)
        is_hard = random.random() < _HARD_SHARE
        is_new = not is_hard and random.random() < (0.07 if day in _DROUGHT else 0.33)
        agents = [a for a in _AGENTS if (a.team == "new") == is_new and a.takes_hard >= is_hard]
        (agent,) = random.choices(agents, [a.fte * a.skill * a.favour for a in agents])
        solved = int(random.random() < agent.skill * (_HARD_EASE if is_hard else 1))
        priority = "hard" if is_hard else "normal"
        who = f"{agent.team},{agent.name},{agent.fte:g}"
        rows.append(f"{number + 1},{opened:%Y-%m-%d %H:%M},{who},{priority},{solved}")
    return _csv("ticket,opened,team,agent,fte,priority,solved", rows)


def shop_clicks() -> bytes:
    """New sellers fill a fifth of the slots, but mostly the last, and grove is promoted."""
    random = Random(1)
    rows = []
    for page in range(_PAGES):
        shown = _START + timedelta(minutes=page + random.random() / 2)
        on_page: list[str] = []
        for slot, attention in enumerate(_ATTENTION):
            tier = "new" if random.random() < _CHANCE_OF_NEW[slot] else "established"
            rates = {name: rate for name, rate in _CLICK_RATES[tier].items() if name not in on_page}
            weights = [rate * (_PROMOTION if n == _PROMOTED else 1) for n, rate in rates.items()]
            (seller,) = random.choices([*rates], weights)
            on_page.append(seller)
            click = int(random.random() < rates[seller] * attention)
            rows.append(f"{shown:%Y-%m-%d %H:%M:%S},{tier},{seller},{slot + 1},{click}")
    return _csv("shown,tier,seller,position,click", rows)


def _csv(header: str, rows: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in (header, *rows)).encode()


class Sample(NamedTuple):
    file: str
    content: Callable[[], bytes]
    options: str  # of `bfray audit`


# By the name of the shipped sweep that each goes with.
SAMPLES = {
    "desk": Sample(
        "desk_tickets.csv",
        desk_tickets,
        "--group team --arm agent --reward solved --time opened --kind priority --weight fte "
        "--beta 0.2",
    ),
    "shop": Sample(
        "shop_clicks.csv",
        shop_clicks,
        "--group tier --arm seller --reward click --time shown --slot position "
        "--slots 1,0.63,0.5 --beta 0.2",
    ),
}
