"""`fedab plan` and `fedab simulate`."""

from typing import Annotated

from typer import Option

from fedab.commands import options

_NEVER_COUNTED = "The fraction that drops out and is not counted, such as 0.1 or 10%."
Skipped = Annotated[
    list[str] | None,
    Option(
        "--skipped",
        metavar="METRIC=X",
        help='The share of devices without a value, for a metric with missing = "skip".',
    ),
]


@options.reads_files
def plan(
    spec: options.SpecFile,
    devices: Annotated[
        str | None, options.arm_sizes("Without it, plan works out the sizes for the verdict.")
    ] = None,
    effect: Annotated[
        list[str] | None,
        Option(
            metavar="METRIC=X",
            help="An effect to detect: 0.02 in the metric's unit, or 5% of the control's mean. "
            "With one metric, the name can be left out.",
        ),
    ] = None,
    power: Annotated[
        float, Option(help="The wanted chance of the verdict 'ship', or of finding an effect.")
    ] = 0.8,
    mean: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=X",
            help="The control's mean, such as 6.5%; by default the data's, or mid-bounds.",
        ),
    ] = None,
    sd: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=X",
            help="The standard deviation; by default the data's, or the largest.",
        ),
    ] = None,
    correlation: Annotated[
        list[str] | None,
        Option(
            metavar="METRIC=X",
            help="The outcome's with its covariate (by default 0.5) or denominator (0).",
        ),
    ] = None,
    skipped: Skipped = None,
    *,
    files: options.DataFiles,
    dropout: Annotated[str, Option(metavar="F", help=_NEVER_COUNTED)] = "0",
    missing_at_random: options.MissingAtRandom = None,
    waves: options.Waves = None,
    masks: options.OtherMasks = None,
    session: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The mean length of a visit. With --away, shows the share that each mode counts.",
        ),
    ] = None,
    away: Annotated[
        float | None, Option(metavar="SECONDS", help="The mean time between two visits.")
    ] = None,
    returning: Annotated[
        float | None,
        Option("--return", metavar="P", help="The chance of another visit; by default 1."),
    ] = None,
    parameters: Annotated[
        bool, Option("--parameters", help="Also show the graph, the moduli, m and θ.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Show how many people a verdict needs, what would save most, and what they can detect."""
    from fedab.planning import sizes
    from fedab.planning.api import plan
    from fedab.planning.named_options import from_flags
    from fedab.views import planning, sections, terminal

    sizing = plan(
        spec,
        None if devices is None else sizes.parse(devices),
        effect=from_flags("effect", effect),
        power=power,
        mean=from_flags("mean", mean),
        sd=from_flags("sd", sd),
        correlation=from_flags("correlation", correlation),
        skipped=from_flags("skipped", skipped),
        dropout=dropout,
        waves=waves,
        masks=masks,
        session=session,
        away=away,
        returning=returning,
        missing_at_random=missing_at_random,
        **vars(files),
    )
    if as_json:
        terminal.print_json(sizing.to_dict())
    else:
        sections.show(planning.of_sizing(sizing, parameters))


@options.reads_files
def simulate(
    spec: options.SpecFile,
    *,
    files: options.DataFiles,
    outcomes: options.Outcomes = None,
    skipped: Skipped = None,
    devices: Annotated[
        str | None, options.arm_sizes("By default the file's, or the spec's, or 1,000 each.")
    ] = None,
    waves: options.Waves = None,
    masks: options.OtherMasks = None,
    repeats: Annotated[int, Option(help="How many experiments to simulate.")] = 2_000,
    seed: Annotated[int, Option(help="The same seed gives the same output.")] = 0,
    dropout: Annotated[
        str, Option(metavar="F", help=f"{_NEVER_COUNTED} For each arm its own, write '0.1;0.2'.")
    ] = "0",
    returning: Annotated[
        str, options.returning("The chance that a dropout joins the next wave after all.")
    ] = "0",
    missing_at_random: options.MissingAtRandom = None,
    as_json: options.Json = False,
) -> None:
    """Repeat an experiment many times, and measure its verdicts and intervals. Needs no server."""
    from fedab.planning import named_options, sizes
    from fedab.simulation import api
    from fedab.views import planning, sections, terminal

    with terminal.console(stderr=True).status("Simulating"):
        result = api.simulate(
            spec,
            outcomes=outcomes or (),
            skipped=named_options.from_flags("skipped", skipped),
            waves=waves,
            masks=masks,
            devices=None if devices is None else sizes.parse(devices),
            repeats=repeats,
            seed=seed,
            dropout=dropout,
            returning=returning,
            missing_at_random=missing_at_random,
            **vars(files),
        )
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        sections.show(planning.of_simulation(result))
