"""Standard output and error that can take any text."""

import codecs
import io
import sys
import unicodedata

# For what a legacy code page, such as cp1252, lacks.
_SPELLINGS = {
    "ε": "epsilon", "δ": "delta", "θ": "theta", "α": "alpha", "σ": "sigma", "−": "-", "–": "-",
    "…": "...", "±": "+/-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "─": "-", "│": "|",
}  # fmt: skip


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    plain = _SPELLINGS.get(character)
    if plain is None and unicodedata.name(character, "").startswith("SUPERSCRIPT"):
        follows = unicodedata.name(error.object[error.start - 1], "").startswith("SUPERSCRIPT")
        plain = ("" if follows else "^") + unicodedata.normalize("NFKC", character).replace(
            "−", "-"
        )
    return plain or character.encode("ascii", "backslashreplace").decode(), error.start + 1


def tolerate_any_text() -> None:
    """A symbol that a stream's encoding lacks is spelt out, and any other character escaped."""
    codecs.register_error("fedab", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fedab")
