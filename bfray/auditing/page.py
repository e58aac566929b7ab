"""audit.html."""

from altair.utils.schemapi import debug_mode

from bfray.auditing.arms import TOLERANCE
from bfray.auditing.figures import figures
from bfray.auditing.findings import Findings, percent
from bfray.report.render import render_page, spec_of

_MOST_ROWS = 500


def audit_page(found: Findings, sweep: str) -> bytes:
    with debug_mode(False):  # the tests validate each chart
        drawn = {figure.name: figure for figure in figures(found)}
        specs = {name: spec_of(figure) for name, figure in drawn.items()}
    held = found.groups.filter(found.groups["first_break"].is_null())
    others = found.arms.join(found.accused, ["group", "arm"], "anti", maintain_order="left")
    values = {
        "found": found,
        "figures": drawn,
        "groups": found.broken.vstack(held).head(_MOST_ROWS).to_dicts(),
        "arms": found.accused.vstack(others).head(_MOST_ROWS).to_dicts(),
        "sweep": sweep,
        "percent": percent,
        "tolerance": TOLERANCE,
    }
    return render_page("bfray.auditing", specs, found.notes, values)
