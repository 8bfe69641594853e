"""Who may use the analyst's service: each token's name, and whether it may change anything."""

from pathlib import Path
from typing import NamedTuple

from fedab_common import limits
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_server.serving.access import Secret
from fedab_server.serving.parties import Party, read_parties


class Analyst(NamedTuple):
    name: str  # in brackets if the token has no name of its own
    read_only: bool = False


class _Entry(Party):
    read_only: bool = False


class Analysts:
    """The holders of --analyst-token, of --reader-token, and of the tokens in --analysts."""

    def __init__(self, shared: str | None, reader: str | None, path: Path | None) -> None:
        self._shared, reading = Secret("analyst token", shared), Secret("reader token", reader)
        self.admits_anyone = not (self._shared.digests or path)
        if reading.digests and self.admits_anyone:
            raise InvalidInput(
                "--reader-token needs --analyst-token or --analysts: without them, anyone may "
                "write."
            )
        self._holders = {
            self._shared: Analyst("(analyst token)"),
            reading: Analyst("(reader token)", read_only=True),
            **(_named(path) if path else {}),
        }

    @property
    def secrets(self) -> list[Secret]:
        return list(self._holders)

    @property
    def required(self) -> list[Secret]:
        """The secrets that must be set before the aggregator listens beyond loopback."""
        return [self._shared] if self.admits_anyone else []

    def identify(self, token: str) -> Analyst:
        """Returns the token's holder, who may at least read; or raises `AccessDenied`."""
        for secret, analyst in self._holders.items():
            if secret.matches(token):
                return analyst
        if not self.admits_anyone:
            raise self._shared.denied(token)
        return Analyst("(anyone)")

    def require_writer(self, token: str) -> None:
        if self.identify(token).read_only:
            raise AccessDenied("This token can only read. Give an analyst's token that may write.")


def _named(path: Path) -> dict[Secret, Analyst]:
    entries = read_parties(path, _Entry)
    for name in entries:
        if not 0 < len(name) <= limits.MAX_NAME_LENGTH or not name.isprintable() or name[0] == "(":
            raise InvalidInput(
                f"In {path}, {name!r:.140} cannot be an analyst's name. It must be 1 to "
                f"{limits.MAX_NAME_LENGTH} printable characters, and not begin with a bracket."
            )
    return {e.secret(name, path): Analyst(name, e.read_only) for name, e in entries.items()}
