"""What the general model is trained on: the shipped systems and other forms, at random sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfold.errors import InputError, require_choice
from unfold.model.members import vouch_for
from unfold.model.system import System
from unfold.systems import (
    CellFree,
    Coupling,
    FullDuplex,
    MuMimo,
    Pinching,
    Ris,
    Rotatable,
    SixDMA,
    UplinkPower,
)
from unfold.systems.forms import Downlink, Guaranteed, TwoArrays


class _Dice:
    def __init__(self, generator: torch.Generator) -> None:
        self.rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))

    def whole(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def real(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def one_of(self, *choices: Any) -> Any:
        return choices[self.whole(0, len(choices) - 1)]

    def link(self) -> dict[str, Any]:
        return {"paths": self.whole(3, 8), "snr_db": self.real(3, 16), "near_far": self.real(1, 3)}

    def downlink(self, precoder: str, *aims: str) -> System:
        users, aim = self.whole(2, 4), self.one_of(*aims)
        kind = Guaranteed if aim == "guaranteed" else Downlink
        shape = self.one_of(*["square"] * 4, "line", "disc")
        sizes: dict[str, Any] = {
            "antennas": users + self.whole(1, 4),
            "users": users,
            "side": self.real(2.2, 4),
        }
        return kind(
            **self.link(),
            **sizes,
            shape=shape,
            precoder=precoder,
            aim=aim,
            least_rate=self.real(1, 2.5),
        )


# A family is drawn as often as it is listed.
FAMILIES: list[tuple[str, Callable[[_Dice], System]]] = [
    *[("raw", lambda d: d.downlink("raw", "sum", "sum", "sum", "fair", "guaranteed", "multicast"))]
    * 3,
    ("analog", lambda d: d.downlink("analog", "sum", "fair", "multicast")),
    ("powers", lambda d: d.downlink(d.one_of("powers", "uplink"), "sum", "fair", "worst")),
    ("following", lambda d: d.downlink("following", "sum", "worst", "guaranteed")),
    ("regularised", lambda d: d.downlink("regularised", "sum", "worst", "fair", "guaranteed")),
    ("hybrid", lambda d: d.downlink("hybrid", "sum", "fair")),
    *[
        (
            "two_arrays",
            lambda d: TwoArrays(
                **d.link(),
                antennas=d.whole(2, 6),
                rx_antennas=d.whole(2, 6),
                side=d.real(1.3, 3),
                precoder=d.one_of("equal", "equal", "powers", "raw"),
            ),
        )
    ]
    * 2,
    *[
        (
            "ris",
            lambda d: Ris(
                **d.link(),
                antennas=d.whole(3, 6),
                users=d.whole(1, 3),
                elements=d.one_of(12, 16, 24, 36),
                side=d.real(2, 4),
                direct_db=d.real(-15, -3),
                reflected_db=d.real(-26, -18),
            ),
        )
    ]
    * 2,
    (
        "cell_free",
        lambda d: CellFree(
            **d.link(),
            access_points=d.whole(2, 3),
            antennas=d.whole(2, 3),
            users=d.whole(3, 4),
            side=d.real(1.5, 3),
            joint=d.one_of(True, False),
        ),
    ),
    (
        "mu_mimo",
        lambda d: MuMimo(
            **d.link(),
            antennas=d.whole(4, 8),
            users=d.whole(2, 3),
            streams=d.whole(1, 2),
            side=d.real(2, 4),
            user_side=d.real(1, 2.5),
        ),
    ),
    (
        "uplink_power",
        lambda d: UplinkPower(
            **d.link() | {"snr_db": UplinkPower.snr_db},
            antennas=d.one_of(6, 8, 9),
            users=d.whole(3, 6),
            side=d.real(1, 4),
        ),
    ),
    (
        "full_duplex",
        lambda d: FullDuplex(
            **d.link(),
            antennas=d.whole(4, 6),
            rx_antennas=d.whole(3, 5),
            side=d.real(1.5, 3),
            least_rate=d.real(1.5, 3.2),
        ),
    ),
    *[
        (
            "pinching",
            lambda d: Pinching(
                waveguides=(count := d.whole(1, 4)),
                users=d.whole(max(1, count - 1), count),
                antennas=d.whole(2, 4),
                length_m=d.real(8, 40),
                width_m=d.real(5, 15),
                snr_db=d.real(80, 100),
            ),
        )
    ]
    * 2,
    (
        "rotatable",
        lambda d: Rotatable(
            **d.link(),
            antennas=d.whole(4, 8),
            users=d.whole(2, 4),
            side=d.real(2, 4),
            turn_deg=d.real(25, 80),
            exponent=d.one_of(2.0, 4.0, 8.0),
        ),
    ),
    (
        "sixdma",
        lambda d: SixDMA(
            **d.link(), surfaces=d.whole(3, 5), users=d.whole(2, 4), side=d.real(4, 7)
        ),
    ),
    (
        "coupling",
        lambda d: Coupling(
            **d.link(),
            antennas=(count := d.whole(3, 5)),
            rx_antennas=count,
            side=d.real(1, 2.5),
            min_distance=d.real(0.15, 0.5),
        ),
    ),
]


@dataclass(kw_only=True)
class General(Downlink):
    """Its variations are of all `FAMILIES` but those that are `left_out`.

    Itself, it is a raw downlink.
    """

    left_out: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        families = dict(FAMILIES)
        if {require_choice("family", name, families) for name in self.left_out} == families.keys():
            raise InputError("All families are left out. Keep at least one.")

    def variation(self, generator: torch.Generator) -> System:
        dice = _Dice(generator)
        return dice.one_of(*(make for name, make in FAMILIES if name not in self.left_out))(dice)


vouch_for([General, Downlink, Guaranteed, TwoArrays])
