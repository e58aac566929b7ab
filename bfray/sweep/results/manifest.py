"""manifest.json and the inputs beside it: the sweep last run in a folder, fully resolved."""

import io
import json
import platform
import uuid
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from bfray import __version__
from bfray.bandit.environments import Environment
from bfray.common.errors import Caution, InputError, check_format_version
from bfray.common.folder import UNFINISHED_SUFFIX, Folder
from bfray.engines.settings import SEMANTICS_VERSION, Settings
from bfray.plugins.code import UserCode
from bfray.plugins.files import Files
from bfray.sweep.spec.model import Config, Sweep
from bfray.sweep.spec.question import read_question

# Version 3 lacks axes, questions and users' metrics. Version 2 stores single runs in place of
# blocks. Version 1 also lacks batches, worlds and notes.
FORMAT_VERSION = 4
MANIFEST = "manifest.json"

_MARKER = ".bfray"  # written first, so that a folder is known as ours even with no manifest
_PACKAGES = ("numba", "numpy", "polars", "pyarrow", "ray", "mlflow", "altair")


def claim(folder: Folder) -> None:
    """Mark an empty folder as bfray's; refuse one that holds anything else."""
    names = [n for n in folder.sizes() if n != ".DS_Store" and not n.endswith(UNFINISHED_SUFFIX)]
    if _parse(folder) or _MARKER in names:
        return
    if names:
        raise InputError(
            f"{folder.location} holds files that are not bfray's, such as {min(names)}. "
            "Choose a new or empty folder with --out"
        )
    folder.write(_MARKER, uuid.uuid4().hex.encode())


def folder_id(folder: Folder) -> str:
    """Random, and kept by a move or a copy. Empty for a folder that bfray 0.1 made."""
    return (folder.read(_MARKER) or b"").decode(errors="replace").strip()


def write_manifest(folder: Folder, sweep: Sweep) -> None:
    stored = folder.sizes("store/inputs")
    for digest, environment in sweep.environments.items():
        if _has_inputs(environment) and f"{digest}.npz" not in stored:
            with folder.writing(_input_name(digest)) as file:
                np.savez_compressed(file, allow_pickle=False, **environment.arrays())
    if sweep.files and f"{sweep.files.digest}.zip" not in stored:
        folder.write(_files_name(sweep.files.digest), sweep.files.archive)
    manifest = {
        "format": "bfray",
        "format_version": FORMAT_VERSION,
        "semantics_version": SEMANTICS_VERSION,
        "versions": _versions(),
        "sweep": {
            "name": sweep.name,
            "source": sweep.source,
            "overrides": sweep.overrides,
            "notes": [{"text": n, "warning": isinstance(n, Caution)} for n in sweep.notes],
            "seeds": sweep.seeds,
            "keep": sweep.keep,
            "environments": {key: value.to_json() for key, value in sweep.environments.items()},
            "configs": {
                config.id: {"environment": config.environment.digest} | config.settings.to_json()
                for config in sweep.configs
            },
            "axes": {config.id: config.axes for config in sweep.configs if config.axes},
            "metrics": [code.to_json() for code in sweep.metric_code],
            "question": sweep.question and sweep.question.written,
        },
    }
    folder.write(MANIFEST, json.dumps(manifest, indent=1, ensure_ascii=False).encode())


def read_manifest(folder: Folder) -> Sweep:
    """Environments come without their arrays, unless weights or kinds need them to be described.

    `with_inputs` adds the arrays.
    """
    manifest = _parse(folder)
    if manifest is None and _MARKER not in folder.sizes():
        raise InputError(
            f"{folder.location} is not a bfray output folder: it has no {MANIFEST} of ours. "
            "Give the folder that `bfray run` wrote, such as results/<name>"
        )
    try:
        return _stored_sweep(folder, manifest or {})
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{folder.place(MANIFEST)} is missing or damaged. "
            "Run the sweep there again, which rewrites it and keeps the finished runs"
        ) from None


def _stored_sweep(folder: Folder, manifest: dict[str, Any]) -> Sweep:
    saved = manifest["sweep"]
    environments = {}
    for digest, fields in saved["environments"].items():
        environment = Environment.from_json(fields, digest)
        needs_arrays = environment.has_weights or environment.kinds
        environments[digest] = with_inputs(folder, environment) if needs_arrays else environment
    configs = []
    for config_id, fields in saved["configs"].items():
        environment = environments[fields.pop("environment")]
        axes = saved.get("axes", {}).get(config_id, {})
        configs.append(Config(config_id, environment, Settings.from_json(fields), axes))
    sweep = Sweep(
        name=saved["name"],
        configs=tuple(configs),
        seeds=tuple(saved["seeds"]),
        source=saved["source"],
        overrides=tuple(saved["overrides"]),
        notes=tuple((Caution if n["warning"] else str)(n["text"]) for n in saved.get("notes", ())),
        keep=saved.get("keep", "all"),
        metric_code=tuple(UserCode(**code) for code in saved.get("metrics", ())),
        is_from_earlier_release=manifest["format_version"] < 4,
    )
    if not saved.get("question"):
        return sweep
    question = read_question(saved["question"], configs, sweep.metrics, len(sweep.seeds))
    return replace(sweep, question=question)


def with_inputs(folder: Folder, environment: Environment) -> Environment:
    """Give the environment with its means and logged rewards, as they were when it was run."""
    if not _has_inputs(environment):
        return environment
    name = _input_name(environment.digest)
    data = folder.read(name)
    try:
        return replace(environment, **np.load(io.BytesIO(data or b"")))
    except Exception:  # a damaged archive fails in many ways
        raise InputError(
            f"{folder.place(name)} is missing or damaged. Delete it and run the sweep there again"
        ) from None


def stored_files(folder: Folder, digest: str) -> Files | None:
    """Give the copy of a sweep's `files` that went into its ids, if it has any."""
    if not digest:
        return None
    if (archive := folder.read(_files_name(digest))) is None:
        raise InputError(
            f"{folder.place(_files_name(digest))} is missing. Run the sweep there again"
        )
    return Files(digest, archive)


def _files_name(digest: str) -> str:
    return f"store/inputs/{digest}.zip"


def _parse(folder: Folder) -> dict[str, Any] | None:
    data = folder.read(MANIFEST)
    try:
        manifest = json.loads(data or b"")
    except (ValueError, RecursionError):
        return None
    if not isinstance(manifest, dict) or manifest.get("format") != "bfray":
        return None
    fix = "Delete that file and run the sweep there again, which keeps the finished runs"
    check_format_version(
        folder.place(MANIFEST), manifest.get("format_version"), FORMAT_VERSION, fix
    )
    return manifest


def _has_inputs(environment: Environment) -> bool:
    return bool(environment.source.has_arrays or environment.has_weights or environment.kinds)


def _input_name(digest: str) -> str:
    return f"store/inputs/{digest}.npz"


def _versions() -> dict[str, str]:
    own = {"bfray": __version__, "python": platform.python_version()}
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    return own | {name: package.version for name, package in found.items() if package}
