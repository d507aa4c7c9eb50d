"""What to simulate. The defaults are the paper's setting."""

from dataclasses import dataclass

from juicerx.phy import checks

TRAFFIC = ("fixed", "sporadic", "burst")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """
    ues, antennas, pilot_length: N, M and tau_p
    active:      UEs a block: exactly, with `fixed` traffic, and otherwise on average
    traffic:     "fixed"; "sporadic", each UE on its own; or "burst", in which every UE sends once in each
                 `ues / active` blocks, at a Beta(3, 4) time as in 3GPP TR 37.868
    snr_db:      a UE and antenna after despreading, E|x|^2 / sigma^2, as power control aims for it
    spread_deg:  standard deviation of the paths' angles about a UE's mean angle
    """

    ues: int = 200
    antennas: int = 20
    pilot_length: int = 20
    active: float = 10
    traffic: str = "fixed"
    snr_db: float = 13.0
    spread_deg: float = 10.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, most in ("ues", 100_000), ("antennas", 1024), ("pilot_length", 4096):
            vars(self)[name] = checks.integer(name, getattr(self, name), 1, most)
        vars(self)["seed"] = checks.integer("seed", self.seed, 0, 2**63)
        checks.choice("traffic", self.traffic, TRAFFIC)
        (checks.integer if self.traffic == "fixed" else checks.number)("active", self.active, 0, self.ues)
        checks.number("snr_db", self.snr_db, -50, 100)
        checks.number("spread_deg", self.spread_deg, 0, 90)
