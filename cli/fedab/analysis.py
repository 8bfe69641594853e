"""A result from an export, with no server."""

from dataclasses import replace
from os import PathLike

from fedab import export
from fedab.printable import Result
from fedab_common.errors import InvalidInput
from fedab_common.spec import Alternative, Estimand, IntervalKind, Spec
from fedab_server.statistics import estimate


def analyse(
    file: str | PathLike[str],
    *,
    confidence: float | None = None,
    estimand: Estimand | None = None,
    interval: IntervalKind | None = None,
    alternative: Alternative | None = None,
    trust_enrolment: bool = False,
    missing_at_random: bool | None = None,
) -> Result:
    """Works a result out from an exported file, as the server would from its stored sums.

    The options are those of `Analyst.result`. No number of analyses costs any further privacy.
    """
    found = export.read(file)
    spec = Spec.parse(found.spec)
    analysis = spec.analysis.changed(
        confidence=confidence,
        estimand=estimand,
        interval=interval,
        alternative=alternative,
        missing_at_random=missing_at_random,
    )
    release = replace(found.release, without_token=0) if trust_enrolment else found.release
    try:
        result = estimate(spec, release, analysis)
    except InvalidInput as error:
        raise InvalidInput(f"{file} is damaged. {error}") from None
    return Result.model_validate(dict(result) | {"source": found.source})
