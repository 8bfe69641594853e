import re
import tomllib
from pathlib import Path

import pytest

from fedab.data import load_spec
from fedab_common import spec as schema
from fedab_common.errors import InvalidInput

TEXT = """# Überblick – für Zoë
name = "café #1"
arms = ["old", "grün"]

[privacy]
epsilon = 1.5
delta = 1e-6

[[metrics]]
name = "x"
bounds = [0, 1]

[[metrics]]
name = "y"
bounds = [-5, 5]
"""
SPEC = schema.Spec.parse(tomllib.loads(TEXT))
DOCS = Path(__file__).parents[2] / "docs/reference/spec.md"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "spec.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_spec(path)

    return load


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1250"])
def test_spec_reads_the_same_in_any_encoding_and_line_end(load, codec, end):
    assert load(TEXT.replace("\n", end).encode(codec)) == SPEC


def test_stray_byte_in_a_comment_does_not_garble_the_names(load):
    assert load(b"# \xe9\n" + TEXT.encode()) == SPEC


def test_pasted_spaces_are_forgiven_outside_names_and_kept_inside(load):
    assert load(TEXT.replace(" ", "\xa0")).name == "café\xa0#1"


@pytest.mark.parametrize(
    ("name", "codec"),
    [("černá", "cp1250"), ("бой", "cp1251"), ("café", "cp850"), ("café", "mac-roman")],
)
def test_name_that_depends_on_the_code_page_is_refused(load, name, codec):
    with pytest.raises(InvalidInput, match=r"line 2: .* Save the file as UTF-8"):
        load(f'\nname = "{name}"'.encode(codec))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("1.5", "1,5", "line 6: .*decimal point"),
        ("1.5", ".5", "line 6: .*digit on each side"),
        ("1.5", "5%", "line 6: .*0.05 for 5%"),
        ("1.5", "-1", "line 6: .*privacy.epsilon: must be greater than 0"),
        ('"x"', "“x”", "line 10: .*curly quotes"),
        ('"x"', "x", "line 10: .*Put text in quotes"),
        ('"x"', '"x', "line 10: .*Close the quote"),
        ("[-5, 5]", "[−5, 5]", "line 15: .*plain hyphen"),
        ("[-5, 5]", "[-5, 5", "line 15: .*Close the quote or bracket"),
        ("[-5, 5]", "[5, -5]", r"line 15: .*metrics\[2\].bounds"),
        ("bounds = [-5, 5]", "", r"line 13: .*metrics\[2\].bounds: is required"),
        ("[[metrics]]", "[metrics]", "line 13: .*double brackets"),
        ("delta = 1e-6", "delta = 1e-6\ndelta = 1e-7", "line 8: .*only once"),
        ("delta = 1e-6", "delta = 1e-6\nacountant = 'tight'", "line 8: .*'accountant'"),
        ("[-5, 5]", "[-5, 5]\n[[segments]]\nname = 's'\nvalues = []", r"line 18: .*values"),
        (TEXT, f"```toml\n{TEXT}```", "line 1: .*backticks"),
        (TEXT, "", "is empty"),
    ],
)
def test_error_names_file_line_and_remedy(load, right, wrong, message):
    with pytest.raises(InvalidInput, match=rf"spec\.toml,? {message}"):
        load(TEXT.replace(right, wrong))


def test_mapping_and_spec_are_accepted_and_nothing_else():
    assert load_spec(tomllib.loads(TEXT)) == SPEC
    assert load_spec(SPEC) == SPEC
    for source, message in ((3, "not int"), (TEXT, "a spec's text"), ("no.toml", "does not exist")):
        with pytest.raises(InvalidInput, match=message):
            load_spec(source)


def test_reference_has_a_row_for_every_key_and_a_valid_example(load):
    page = DOCS.read_text("utf-8")
    tables = (
        "Spec",
        "Privacy",
        "Aggregation",
        "Analysis",
        "Waves",
        "Metric",
        "Variable",
        "Segment",
    )
    keys = {key for table in tables for key in getattr(schema, table).model_fields}
    assert keys == set(re.findall(r"^\| `(\w+)` \|", page, re.M))
    example = load(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    assert [metric.kind.name for metric in example.metrics] == ["mean", "cuped", "ratio"]
