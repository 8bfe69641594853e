"""The three ways to mask, by what follows from each. The spec's key for them is `masks`."""

from dataclasses import dataclass

from fedab_common.spec.fields import Masks


@dataclass(frozen=True, slots=True)
class Mode:
    """One value of `masks`: who masks a device's counts, and who adds the noise."""

    name: Masks
    # Devices add noise and mask with their neighbours, in four steps. A wave has rosters, and
    # allowances for dropouts and colluders.
    among_peers: bool
    # A second server holds a part of every mask, and adds the full noise.
    has_trustee: bool

    @property
    def takes_reports(self) -> bool:
        """Whether a device sends one report in place of four steps, and servers add the noise."""
        return not self.among_peers

    @property
    def masks_twice(self) -> bool:
        """Whether the trustee's mask and coins come on top of the peers' masks and noise."""
        return self.among_peers and self.has_trustee


MODES: dict[str, Mode] = {
    "peers": Mode("peers", among_peers=True, has_trustee=False),
    "both": Mode("both", among_peers=True, has_trustee=True),
    "trustee": Mode("trustee", among_peers=False, has_trustee=True),
}
