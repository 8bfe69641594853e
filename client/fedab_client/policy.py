"""What a device's owner agrees to."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fedab_client.state import Charge
from fedab_common.errors import InvalidInput, Refused
from fedab_common.plan import ArmPlan
from fedab_common.plan.rules import exact
from fedab_common.spec import Spec


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A device stays out of any collection that breaks one of these limits.

    `max_epsilon` and `max_delta` bound one experiment; the budgets bound the sum over all that
    the device's state has recorded. `min_colluding` is the smallest fraction of colluders that
    the noise and the graph must withstand, and `min_honest` the smallest crowd to hide in.
    """

    max_epsilon: float = 5.0
    max_delta: float = 1e-5
    budget_epsilon: float | None = None
    budget_delta: float | None = None
    min_colluding: float = 0.01
    min_honest: int = 10

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None and not 0 <= limit < math.inf:
                raise InvalidInput(f"The policy's {name} must be finite and at least 0: {limit}.")


def check_spec(policy: Policy, spec: Spec, ledger: Iterable[Charge]) -> None:
    epsilon, delta = spec.privacy.epsilon, spec.privacy.delta
    if epsilon > policy.max_epsilon or delta > policy.max_delta:
        raise Refused(
            f"The experiment asks for ε = {epsilon:g}, δ = {delta:g}; this device's policy allows "
            f"ε = {policy.max_epsilon:g}, δ = {policy.max_delta:g}."
        )
    if spec.aggregation.max_colluding < policy.min_colluding:
        raise Refused(
            f"The experiment has max_colluding = {spec.aggregation.max_colluding:g}; this device's "
            f"policy asks for at least {policy.min_colluding:g}."
        )
    charges = list(ledger)
    for name, cost, spent, budget in (
        ("ε", epsilon, sum(charge.epsilon for charge in charges), policy.budget_epsilon),
        ("δ", delta, sum(charge.delta for charge in charges), policy.budget_delta),
    ):
        if budget is not None and spent + exact(cost) > exact(budget):
            raise Refused(
                f"The experiment costs {name} = {cost:g}, and this device has already spent "
                f"{float(spent):g} of its budget of {budget:g}."
            )


def check_crowd(policy: Policy, arm: ArmPlan) -> None:
    if arm.min_honest < policy.min_honest:
        raise Refused(
            f"The plan counts on {arm.min_honest} honest devices; this device's policy asks for "
            f"at least {policy.min_honest}."
        )
