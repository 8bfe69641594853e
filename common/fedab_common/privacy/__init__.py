"""The mechanisms and their accountants. `docs/privacy.md` has the guarantee and its proofs."""

from fedab_common.privacy.accounting import certifies, price
from fedab_common.privacy.calibration import calibrate
from fedab_common.privacy.mechanisms import Mechanism, mechanism

__all__ = ["Mechanism", "calibrate", "certifies", "mechanism", "price"]
