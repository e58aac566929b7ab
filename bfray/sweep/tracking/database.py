"""Looking into a database before MLflow opens it.

MLflow may migrate an older schema that it meets, after which the owner's own MLflow refuses the
database. It also tries a wrong password again for minutes, without a word.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import mlflow
import sqlalchemy
from filelock import FileLock
from mlflow.store.db import utils

from bfray.common.errors import InputError
from bfray.sweep.tracking.target import scheme_of, sqlalchemy_uri, sqlite_path

_OUR_APPLICATION_ID = int.from_bytes(b"bfml", "big")  # An allocator has another.
_CONNECT_SECONDS = 5


def mark_as_ours(store: Path) -> None:
    with closing(sqlite3.connect(store)) as database:
        database.execute(f"PRAGMA application_id = {_OUR_APPLICATION_ID}")


def prepare_schema(uri: str) -> None:
    """Upgrade bfray's own store to the installed MLflow's schema. Refuse any other that differs."""
    path = sqlite_path(uri)
    version = _schema_version(sqlalchemy_uri(path) if path else uri)
    if version in (None, utils._get_latest_schema_revision()):  # type: ignore[no-untyped-call]
        return
    if path and _is_ours(path):
        _upgrade(path, version)
        return
    raise InputError(
        f"another version of MLflow made this store (schema {version}), and MLflow "
        f"{mlflow.__version__} would migrate it, so bfray leaves it alone. Give the address of "
        "its MLflow server, install its version of MLflow, or have its owner run "
        "`mlflow db upgrade`"
    )


def store_lock(store: Path) -> FileLock:
    """Return the lock under which a SQLite store is made or upgraded."""
    return FileLock(store.with_name(f".{store.name}.lock"))


def _upgrade(store: Path, version: str | None) -> None:
    """Migrate a copy, since a store that is left half migrated cannot be opened.

    MLflow's client migrates a store by itself only if a whole table is missing.
    """
    from alembic.util import CommandError

    with tempfile.TemporaryDirectory(prefix=f".{store.name}.", dir=store.parent) as folder:
        draft = Path(folder, "mlflow.db")
        _copy(store, draft)
        engine = sqlalchemy.create_engine(sqlalchemy_uri(draft), poolclass=sqlalchemy.NullPool)
        try:
            utils._upgrade_db(engine)  # type: ignore[no-untyped-call]
        except CommandError:
            raise InputError(
                f"a later MLflow than {mlflow.__version__} has used this store (schema {version}). "
                "Upgrade MLflow, or log to another store with --tracking-uri"
            ) from None
        _copy(draft, store)


def _copy(source: Path, target: Path) -> None:
    """Replace the target's content in one transaction."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _is_ours(store: Path) -> bool:
    with closing(sqlite3.connect(store)) as database:
        return bool(database.execute("PRAGMA application_id").fetchone()[0] == _OUR_APPLICATION_ID)


def _schema_version(uri: str) -> str | None:
    """Return the version, or None if the database has no store in it yet."""
    has_timeout = scheme_of(uri).startswith(("postgresql", "mysql")) and "pg8000" not in uri
    options = {"connect_timeout": _CONNECT_SECONDS} if has_timeout else {}
    engine = sqlalchemy.create_engine(uri, connect_args=options, poolclass=sqlalchemy.NullPool)
    try:
        with engine.connect() as connection:
            tables = sqlalchemy.inspect(connection).get_table_names()
            if "alembic_version" not in tables:
                return "unknown" if "experiments" in tables else None
            query = sqlalchemy.text("SELECT version_num FROM alembic_version")
            return connection.execute(query).scalar()
    except sqlalchemy.exc.DBAPIError as error:
        raise InputError(
            f"the database cannot be opened ({error.orig})".replace("\n", " ")
        ) from None
