"""Where this process runs: its CPUs, and which of its folders will last."""

import math
import os
from contextlib import suppress
from pathlib import Path

from bfray.common.errors import InputError


def usable_cpus(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The CPUs that this process may run on, within its container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    quotas = [[cgroups / "cpu/cpu.cfs_quota_us", cgroups / "cpu/cpu.cfs_period_us"]]
    quotas += [[folder / "cpu.max"] for folder in _own_cgroups(cgroups)]
    for files in quotas:
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            cpus = min(cpus, math.ceil(quota / period)) if quota > 0 else cpus
    return cpus


def _own_cgroups(root: Path) -> list[Path]:
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].split("\n")[0])
        return [root / own, *(root / parent for parent in own.parents)]
    return [root]


def is_in_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def results_root() -> Path:
    """Holds each sweep's default output folder, and the default MLflow store."""
    return Path.home() / "bfray-results" if _will_vanish(Path.cwd()) else Path("results").absolute()


def refuse_vanishing(path: Path, option: str, example: str) -> None:
    if _will_vanish(path):
        raise InputError(
            f"{option}: {path.absolute()} is in the job's temporary folder, which Ray deletes. "
            f"Give a lasting place, such as {example}, or leave the option out"
        )


def _will_vanish(path: Path) -> bool:
    if not is_in_job():
        return False
    return any("runtime_resources" in p.parts for p in (path.absolute(), path.resolve()))
