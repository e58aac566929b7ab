"""A look into a database before MLflow opens it.

MLflow migrates any older schema that it meets, after which the owner's own MLflow refuses the
database. It also tries a wrong password again for minutes, without a word.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
import sqlalchemy
from mlflow.store.db import utils

from bfray.common.errors import InputError
from bfray.sweep.tracking.target import scheme_of, sqlalchemy_uri, sqlite_path

_OUR_APPLICATION_ID = int.from_bytes(b"bfml", "big")  # An allocator has another.
_CONNECT_SECONDS = 5


def mark_as_ours(store: Path) -> None:
    with closing(sqlite3.connect(store)) as database:
        database.execute(f"PRAGMA application_id = {_OUR_APPLICATION_ID}")


def check_schema(uri: str) -> None:
    """Raise unless the database is empty, has the installed MLflow's schema, or is bfray's own."""
    if (path := sqlite_path(uri)) and _is_ours(path):
        return
    version = _schema_version(sqlalchemy_uri(path) if path else uri)
    if version not in (None, utils._get_latest_schema_revision()):  # type: ignore[no-untyped-call]
        raise InputError(
            f"another version of MLflow made this store (schema {version}), and MLflow "
            f"{mlflow.__version__} would migrate it, so bfray leaves it alone. Give the address of "
            "its MLflow server, install its version of MLflow, or have its owner run "
            "`mlflow db upgrade`"
        )


def _is_ours(store: Path) -> bool:
    with closing(sqlite3.connect(store)) as database:
        return bool(database.execute("PRAGMA application_id").fetchone()[0] == _OUR_APPLICATION_ID)


def _schema_version(uri: str) -> str | None:
    """None if the database has no store in it yet."""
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
