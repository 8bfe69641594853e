"""What a device's owner agrees to."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from fedab_client.state import Charge, Clocks
from fedab_common.errors import InvalidInput, Refused
from fedab_common.plan import ArmPlan
from fedab_common.plan.rules import exact
from fedab_common.spec import Spec

_DAY_SECONDS = 86_400


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A device stays out of any experiment or wave that breaks one of these limits.

    `max_epsilon` and `max_delta` bound one experiment; the budgets bound the sum over all that
    the device's state has recorded. With `budget_days`, a charge leaves the budgets once both the
    device's clock and the server's make it that old. `min_colluding` is the smallest fraction of
    colluders that the noise and the graph must withstand, and `min_honest` the smallest crowd to
    hide in. `trustees` are public keys, in hexadecimal: if any is given, an experiment must name
    one.
    """

    max_epsilon: float = 5.0
    max_delta: float = 1e-5
    budget_epsilon: float | None = None
    budget_delta: float | None = None
    budget_days: float | None = None
    min_colluding: float = 0.01
    min_honest: int = 10
    trustees: Collection[str] = ()

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if name != "trustees" and limit is not None and not 0 <= limit < math.inf:
                raise InvalidInput(f"The policy's {name} must be finite and at least 0: {limit}.")
        if self.budget_days == 0:
            raise InvalidInput("The policy's budget_days must be above 0, or no budget would bind.")
        if self.budget_days and self.budget_epsilon is None and self.budget_delta is None:
            raise InvalidInput("The policy's budget_days needs budget_epsilon or budget_delta.")
        given = self.trustees
        pins = (
            tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        )
        for pin in pins:
            if not (isinstance(pin, str) and re.fullmatch("[0-9a-fA-F]{64}", pin.strip())):
                raise InvalidInput(
                    f"A trustee's public key is 64 hexadecimal digits, not {pin!r:.80}."
                )
        object.__setattr__(self, "trustees", tuple(pin.strip().lower() for pin in pins))


def check_spec(policy: Policy, spec: Spec) -> None:
    """Raises `Refused` if the spec's ε, δ, trustee or colluders break the policy."""
    epsilon, delta = spec.privacy.epsilon, spec.privacy.delta
    if epsilon > policy.max_epsilon or delta > policy.max_delta:
        raise Refused(
            f"The experiment asks for ε = {epsilon:g}, δ = {delta:g}; this device's policy allows "
            f"ε = {policy.max_epsilon:g}, δ = {policy.max_delta:g}."
        )
    aggregation = spec.aggregation
    if policy.trustees and aggregation.trustee not in policy.trustees:
        has = f"the trustee {aggregation.trustee}" if aggregation.trustee else "no trustee"
        raise Refused(f"The experiment has {has}; this device's policy asks for one that it pins.")
    if spec.mode.among_peers and aggregation.max_colluding < policy.min_colluding:
        raise Refused(
            f"The experiment has max_colluding = {aggregation.max_colluding:g}; this device's "
            f"policy asks for at least {policy.min_colluding:g}."
        )


def charge(
    policy: Policy, spec: Spec, ledger: list[Charge], now: Clocks | None, nonce: bytes
) -> None:
    """Enters the experiment's (ε, δ) in the ledger, or raises `Refused` if over a budget."""
    check_budget(policy, spec, ledger, now)
    ledger.append(Charge(spec.name, nonce, *_cost(spec)))


def date_charges(ledger: list[Charge], now: Clocks | None) -> None:
    """Dates the charges that have no date. Those that a release stored so count as made now."""
    ledger[:] = [entry if entry.dated else replace(entry, dated=now) for entry in ledger]


def _has_lapsed(policy: Policy, entry: Charge, now: Clocks | None) -> bool:
    """Whether both clocks put a charge before the budgets' period. Either alone may be wrong."""
    if not (policy.budget_days and entry.dated and now):
        return False
    age = min(now.device - entry.dated.device, now.server - entry.dated.server)
    return age >= policy.budget_days * _DAY_SECONDS


def check_budget(
    policy: Policy,
    spec: Spec,
    ledger: list[Charge],
    now: Clocks | None,
    promised: Sequence[Spec] = (),
) -> None:
    """Raises `Refused` unless the budgets cover the spec, the ledger, and all that is promised.

    `now` may be out of date, or unknown: more of the ledger then counts.
    """
    counted = (entry for entry in ledger if not _has_lapsed(policy, entry, now))
    charges = [*((entry.epsilon, entry.delta) for entry in counted), *map(_cost, promised)]
    period = f" for {policy.budget_days:g} days" if policy.budget_days else ""
    epsilon, delta = _cost(spec)
    for name, cost, spent, budget in (
        ("ε", epsilon, sum(entry[0] for entry in charges), policy.budget_epsilon),
        ("δ", delta, sum(entry[1] for entry in charges), policy.budget_delta),
    ):
        if budget is not None and spent + cost > exact(budget):
            raise Refused(
                f"The experiment costs {name} = {float(cost):g}, and this device has already spent "
                f"{float(spent):g} of its budget of {budget:g}{period}."
            )


def check_renewal(policy: Policy, spec: Spec, ledger: list[Charge]) -> None:
    """Raises `Refused` unless all experiments of this name together keep to the limits for one.

    Only the server says that a name was created again. One that cheats could otherwise ask for the
    same outcome as often as it liked.
    """
    earlier = [entry for entry in ledger if entry.experiment == spec.name]
    epsilon, delta = _cost(spec)
    epsilon += sum(entry.epsilon for entry in earlier)
    delta += sum(entry.delta for entry in earlier)
    if epsilon > exact(policy.max_epsilon) or delta > exact(policy.max_delta):
        raise Refused(
            f"With earlier experiments of the same name, this one would cost ε = {float(epsilon):g}"
            f", δ = {float(delta):g}; this device's policy allows ε = {policy.max_epsilon:g}, "
            f"δ = {policy.max_delta:g}. A new name would start afresh."
        )


def _cost(spec: Spec) -> tuple[Fraction, Fraction]:
    return exact(spec.privacy.epsilon), exact(spec.privacy.delta)


def check_crowd(policy: Policy, arm: ArmPlan) -> None:
    """Raises `Refused` if the plan counts on fewer honest devices than the policy asks for."""
    if arm.min_honest < policy.min_honest:
        raise Refused(
            f"The plan counts on {arm.min_honest} honest devices; this device's policy asks for "
            f"at least {policy.min_honest}."
        )
