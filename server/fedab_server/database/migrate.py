"""Brings a database to the current schema, or says why it cannot."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import func, inspect, select

from fedab_common.errors import InvalidInput
from fedab_server.database.transactions import Database

_ENVIRONMENT = Path(__file__).with_name("migrations")  # one env.py for all services
_LOCK = 0x6665646162  # replicas that start together take turns


def upgrade(database: Database, migrations: Path) -> None:
    """Applies a service's pending Alembic revisions, which are in `migrations`/versions.

    From then on, `database` refuses any other schema.
    """
    config = Config()
    config.set_main_option("path_separator", "newline")  # a path may hold spaces and colons
    folders = {"script_location": _ENVIRONMENT, "version_locations": migrations / "versions"}
    for option, folder in folders.items():
        config.set_main_option(option, str(folder).replace("%", "%%"))
    scripts = ScriptDirectory.from_config(config)
    known = {script.revision for script in scripts.walk_revisions()}
    head = scripts.get_current_head()
    database.revision = None
    with database.write() as connection:
        if connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock(_LOCK)))
        found = MigrationContext.configure(connection).get_current_heads()
        if unknown := set(found) - known:
            raise InvalidInput(
                f"The database {database} has schema version {min(unknown)!r}, which this fedab "
                "does not know. Upgrade fedab, or name another database. Nothing was changed."
            )
        if not found and inspect(connection).get_table_names():
            raise InvalidInput(
                f"The database {database} holds another program's tables. Name an empty one."
            )
        if found and head not in found and connection.dialect.name == "postgresql":
            # Running replicas' transactions end first, and their later ones see the new version.
            connection.exec_driver_sql("LOCK TABLE alembic_version")
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
    database.revision = head
