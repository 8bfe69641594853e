"""One JSON object a line, on standard error. No field ever holds a secret or an outcome."""

import json
import logging
import traceback
from datetime import UTC, datetime

_logger = logging.getLogger("fedab")
_audit = logging.getLogger("fedab.audit")


def log(event: str, level: int = logging.INFO, **fields: object) -> None:
    _logger.log(level, event, extra={"fields": fields})


def log_action(**fields: object) -> None:
    """Logs who did what. No --log-level leaves these lines out."""
    _audit.info("audit", extra={"fields": fields})


def log_bug(event: str, error: BaseException, **fields: object) -> None:
    """Logs an error's type and place. Its text might quote a message, and is left out."""
    frames = traceback.extract_tb(error.__traceback__)
    stack = [f"{frame.filename}:{frame.lineno}" for frame in frames]
    log(event, logging.ERROR, error=type(error).__name__, stack=stack, **fields)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        return json.dumps(line | getattr(record, "fields", {}))


def configure(level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    _logger.setLevel(level)
    _audit.setLevel(logging.INFO)
