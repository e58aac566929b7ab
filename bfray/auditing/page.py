"""The audit's page, audit.html."""

from altair.utils.schemapi import debug_mode

from bfray.auditing.arms import TOLERANCE
from bfray.auditing.figures import figures
from bfray.auditing.findings import Findings
from bfray.auditing.wording.phrases import percent
from bfray.auditing.wording.whole import Wording
from bfray.charts.render import render_page, spec_of

_MOST_ROWS = 500


def audit_page(found: Findings, sweep: str) -> bytes:
    with debug_mode(False):  # The tests validate each chart.
        drawn = {figure.name: figure for figure in figures(found)}
        specs = {name: spec_of(figure) for name, figure in drawn.items()}
    others = found.arms.join(found.accused, ["group", "arm"], "anti", maintain_order="left")
    cases = found.worst_cases[:_MOST_ROWS]
    values = {
        "found": found,
        "log": found.log,
        "words": Wording(found),
        "figures": drawn,
        "groups": [(case, found.groups.row(case.group, named=True)) for case in cases],
        "arms": found.accused.vstack(others).head(_MOST_ROWS).to_dicts(),
        "sweep": sweep,
        "percent": percent,
        "tolerance": TOLERANCE,
    }
    return render_page("bfray.auditing", specs, found.notes, values)
