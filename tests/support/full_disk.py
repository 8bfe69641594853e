"""A PostgreSQL database whose disk can be filled, while small updates in place still fit."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import psycopg

# What PostgreSQL answers when it cannot extend a file: here, to every new row and table.
_TRIGGERS = """
CREATE TABLE disk AS SELECT false AS is_full;
CREATE FUNCTION need_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF (SELECT is_full FROM disk) THEN RAISE disk_full; END IF;
    RETURN NEW;
END $$;
CREATE FUNCTION need_table() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
    IF (SELECT is_full FROM disk) THEN RAISE disk_full; END IF;
END $$;
DO $$ DECLARE name text; BEGIN
    FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' LOOP
        EXECUTE format(
            'CREATE TRIGGER room BEFORE INSERT ON %I FOR EACH ROW EXECUTE FUNCTION need_row()', name
        );
    END LOOP;
END $$;
CREATE EVENT TRIGGER room ON ddl_command_start EXECUTE FUNCTION need_table()
"""


def administer(address, *statements):
    with psycopg.connect(address, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


@contextmanager
def refusing_rows(address):
    """Stands in for a full disk, once in the life of a migrated database."""
    administer(address, _TRIGGERS, "UPDATE disk SET is_full = true")
    yield
    administer(address, "UPDATE disk SET is_full = false")


@contextmanager
def fillable_database(server):
    """Gives a new database, and a context in which its disk is full.

    The disk is a real one of 16 MB where this user may mount it. The log stays on another.
    """
    address = server.new_database()
    host, _, name = address.rpartition("/")
    (disk := server.folder / name).mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m,mode=700", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        yield address, refusing_rows(address)
        return

    @contextmanager
    def full():
        with suppress(OSError):
            (disk / "filler").write_bytes(bytes(16 << 20))
        yield
        (disk / "filler").unlink()

    with ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", "--lazy", disk], check=True)
        shutil.chown(disk, server.folder.owner())
        administer(
            f"{host}/postgres",
            f"CREATE TABLESPACE {name} LOCATION '{disk}'",
            f"ALTER DATABASE {name} SET TABLESPACE {name}",
        )
        stack.callback(administer, f"{host}/postgres", f"DROP DATABASE {name} WITH (FORCE)")
        yield address, full()
