"""The mechanisms and their accountants. `docs/protocol/privacy.md` has the proofs."""

from fedab_common.privacy.accounting import certifies, price
from fedab_common.privacy.calibration import calibrate, report_noise, server_noise
from fedab_common.privacy.mechanisms import Laplace, Mechanism, mechanism, report_bits
from fedab_common.privacy.plausibility import impossible

__all__ = [
    "Laplace",
    "Mechanism",
    "calibrate",
    "certifies",
    "impossible",
    "mechanism",
    "price",
    "report_bits",
    "report_noise",
    "server_noise",
]
