"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The experiment's TOML file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Data = Annotated[
    Path | None,
    typer.Option("--data", metavar="FILE", help="CSV, TSV, xlsx or Parquet; one device a row."),
]
ArmColumn = Annotated[
    str | None, typer.Option("--arm-column", metavar="COL", help="The column that holds the arm.")
]
Outcomes = Annotated[
    list[str] | None,
    typer.Option(
        "--outcome",
        metavar="COLUMN=DIST;DIST",
        help="A synthetic outcome for each arm, such as 'clicked=bernoulli(0.3);bernoulli(0.35)'.",
    ),
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", help="The file's text encoding, such as cp1252.")
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", help="The file's decimal mark: '.' or ','.")
]
Sheet = Annotated[str | None, typer.Option("--sheet", help="The worksheet of an xlsx file.")]
