"""An audit's folder: the page, the tables and the sweep file."""

from importlib.util import decode_source

from bfray.auditing.findings import Findings
from bfray.auditing.suggestion import MEANS, SWEEP, sweep_files
from bfray.bandit.merits import Merit
from bfray.common.errors import InputError
from bfray.common.folder import Folder
from bfray.common.notation import to_csv

PAGE = "audit.html"
_TABLES = ("groups.csv", "arms.csv")


def check_folder(folder: Folder) -> None:
    """Only an earlier audit's files are replaced."""
    there = folder.sizes()
    if PAGE not in there and (taken := [n for n in (*_TABLES, SWEEP, MEANS) if n in there]):
        raise _not_from_an_audit(folder, taken[0])


def write_audit(found: Findings, folder: Folder) -> list[str]:
    """Write the files, and return their names."""
    from bfray.auditing.page import audit_page  # Altair is slow to import

    suggested = sweep_files(found)
    if suggested:
        suggested |= _merit_files(found, folder)
    # The page is written first, since it marks the folder as an audit's.
    files = {PAGE: audit_page(found, suggested.get(SWEEP, b"").decode())}
    for name, table in zip(_TABLES, (found.groups, found.arms), strict=True):
        files[name] = to_csv(table.columns, table.iter_rows(named=True))
    for name, content in (files | suggested).items():
        folder.write(name, content)
    for stale in {SWEEP, MEANS} - {*suggested}:
        folder.remove(stale)
    return [*files, *suggested]


def _merit_files(found: Findings, folder: Folder) -> dict[str, bytes]:
    """A sweep looks for a user's merit beside its own file, so the source is copied there."""
    if isinstance(found.merit, Merit) or found.merit.code.installed:
        return {}
    files = {}
    for name, source in found.merit.code.sources.items():
        there = folder.read(name)
        if there is None or decode_source(there) != source:
            if there is not None and folder.read(PAGE) is None:
                raise _not_from_an_audit(folder, name)
            files[name] = source.encode()
    return files


def _not_from_an_audit(folder: Folder, name: str) -> InputError:
    return InputError(
        f"out: {folder.place(name)} is not from an audit, and would be replaced. "
        "Choose another folder"
    )
