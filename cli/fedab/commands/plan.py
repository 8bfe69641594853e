"""`fedab plan`."""

from typing import Annotated

import typer

from fedab.commands.options import Json, SpecFile


def plan(
    spec: SpecFile,
    devices: Annotated[
        str | None, typer.Option(metavar="N,N", help="The size of each arm, the control first.")
    ] = None,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="METRIC=X",
            help="An effect to detect: 0.02 in the metric's unit, or 5% of the control's mean. "
            "With one metric, the name can be left out.",
        ),
    ] = None,
    power: Annotated[float, typer.Option(help="The wanted chance of detecting an effect.")] = 0.8,
    mean: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=X", help="The control's mean; by default mid-bounds."),
    ] = None,
    sd: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=X", help="The standard deviation; by default the largest."),
    ] = None,
    correlation: Annotated[
        list[str] | None,
        typer.Option(
            metavar="METRIC=X",
            help="The outcome's with its covariate (by default 0.5) or denominator (0).",
        ),
    ] = None,
    dropout: Annotated[float, typer.Option(help="The fraction expected not to report.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Show what given arm sizes can detect, or how many devices an effect needs."""
    from fedab.planning import sheet, sizes
    from fedab.views import planning, terminal

    sizing = sheet.plan(
        spec,
        None if devices is None else sizes.parse(devices),
        effect=_texts("effect", effect),
        power=power,
        mean=_numbers("mean", mean),
        sd=_numbers("sd", sd),
        correlation=_numbers("correlation", correlation),
        dropout=dropout,
    )
    if as_json:
        terminal.print_json(sizing.to_dict())
    else:
        planning.show(planning.of_sizing(sizing))


def _texts(option: str, given: list[str] | None) -> str | dict[str, str] | None:
    """One bare value, or NAME=VALUE pairs."""
    from fedab_common.errors import InvalidInput

    if not given:
        return None
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    pairs = {name.strip(): value for name, _, value in (text.rpartition("=") for text in given)}
    if "" in pairs or len(pairs) < len(given):
        raise InvalidInput(f"Write each --{option} as NAME=VALUE, and give each name once.")
    return pairs


def _numbers(option: str, given: list[str] | None) -> float | dict[str, float] | None:
    from fedab.planning.assumptions import number

    texts = _texts(option, given)
    if isinstance(texts, dict):
        return {name: number(option, text) for name, text in texts.items()}
    return None if texts is None else number(option, texts)
