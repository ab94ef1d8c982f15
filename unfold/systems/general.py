"""What the general model is trained on: the shipped systems and other forms, at random sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfold import systems
from unfold.errors import InputError, require_choice
from unfold.model.members import vouch_for
from unfold.model.system import System
from unfold.systems.choices import Admission, Grouped, Selected, Stepped, Successive
from unfold.systems.demands import Floored, PowerControl, Served, UnitResponse
from unfold.systems.forms import Downlink, Guaranteed, TwoArrays


class _Dice:
    def __init__(self, generator: torch.Generator) -> None:
        self.rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))

    def whole(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def real(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def wholes(self, **bounds: tuple[int, int]) -> dict[str, Any]:
        return {name: self.whole(*each) for name, each in bounds.items()}

    def reals(self, **bounds: tuple[float, float]) -> dict[str, Any]:
        return {name: self.real(*each) for name, each in bounds.items()}

    def one_of(self, *choices: Any) -> Any:
        return choices[self.whole(0, len(choices) - 1)]

    def panel(self, antennas: int) -> dict[str, Any]:
        return {"antennas": antennas, "paths": self.whole(3, 8), "side": self.real(2, 4)}

    def link(self) -> dict[str, Any]:
        return {"paths": self.whole(3, 8), "snr_db": self.real(3, 16), "near_far": self.real(1, 3)}


def _downlink(d: _Dice, precoder: str, *aims: str) -> System:
    users, aim = d.whole(2, 4), d.one_of(*aims)
    kind = Guaranteed if aim == "guaranteed" else Downlink
    shape = d.one_of(*["square"] * 4, "line", "disc")
    sizes = {"antennas": users + d.whole(1, 4), "users": users, "side": d.real(2.2, 4)}
    fields: dict[str, Any] = sizes | d.link() | {"least_rate": d.real(1, 2.5)}
    return kind(**fields, shape=shape, precoder=precoder, aim=aim)


def _two_arrays(d: _Dice) -> System:
    fields = d.link() | d.wholes(antennas=(2, 6), rx_antennas=(2, 6)) | d.reals(side=(1.3, 3))
    return TwoArrays(**fields, precoder=d.one_of("equal", "equal", "powers", "raw"))


def _ris(d: _Dice) -> System:
    fields = d.link() | d.wholes(antennas=(3, 6), users=(1, 3))
    fields["elements"] = d.one_of(12, 16, 24, 36)
    fields |= d.reals(side=(2, 4), direct_db=(-15, -3), reflected_db=(-26, -18))
    return systems.Ris(**fields)


def _cell_free(d: _Dice) -> System:
    fields = d.link() | d.wholes(access_points=(2, 3), antennas=(2, 3), users=(3, 4))
    return systems.CellFree(**fields, side=d.real(1.5, 3), joint=d.one_of(True, False))


def _mu_mimo(d: _Dice) -> System:
    fields = d.link() | d.wholes(antennas=(4, 8), users=(2, 3), streams=(1, 2))
    return systems.MuMimo(**fields, side=d.real(2, 4), user_side=d.real(1, 2.5))


def _uplink_power(d: _Dice) -> System:
    fields = d.link()
    fields |= {"snr_db": systems.UplinkPower.snr_db, "antennas": d.one_of(6, 8, 9)}
    return systems.UplinkPower(**fields, users=d.whole(3, 6), side=d.real(1, 4))


def _full_duplex(d: _Dice) -> System:
    fields = d.link() | d.wholes(antennas=(4, 6), rx_antennas=(3, 5))
    return systems.FullDuplex(**fields, side=d.real(1.5, 3), least_rate=d.real(1.5, 3.2))


def _pinching(d: _Dice) -> System:
    guides = d.whole(1, 4)
    fields = d.wholes(users=(max(1, guides - 1), guides), antennas=(2, 4))
    fields |= d.reals(length_m=(8, 40), width_m=(5, 15), snr_db=(80, 100))
    return systems.Pinching(waveguides=guides, **fields)


def _rotatable(d: _Dice) -> System:
    fields = d.link() | d.wholes(antennas=(4, 8), users=(2, 4))
    fields |= d.reals(side=(2, 4), turn_deg=(25, 80))
    return systems.Rotatable(**fields, exponent=d.one_of(2.0, 4.0, 8.0))


def _sixdma(d: _Dice) -> System:
    fields = d.link() | d.wholes(surfaces=(3, 5), users=(2, 4))
    return systems.SixDMA(**fields, side=d.real(4, 7))


def _coupling(d: _Dice) -> System:
    fields, count = d.link(), d.whole(3, 5)
    fields |= d.reals(side=(1, 2.5), min_distance=(0.15, 0.5))
    return systems.Coupling(**fields, antennas=count, rx_antennas=count)


def _served(d: _Dice, *aims: str) -> System:
    users = d.whole(2, 4)
    fields, budget_w = d.panel(users + d.whole(0, 2)), 10 ** d.real(0, 2.5)
    return Served(**fields, budget_w=budget_w, users=users, aim=d.one_of(*aims))


def _floored(d: _Dice, aim: str) -> System:
    users, targets = (d.whole(2, 4), 0) if aim == "power" else (d.whole(2, 3), d.whole(1, 3))
    fields = d.panel(users + d.whole(1, 3))
    fields["budget_w"] = 10 ** d.real(1, 3 if aim == "power" else 2)
    return Floored(**fields, users=users, targets=targets, aim=aim, floor_db=d.real(5, 16))


def _multicast(d: _Dice) -> System:
    groups = d.one_of(1, 1, 2, 3)
    size = d.whole(3, 9) if groups == 1 else d.whole(2, 5 - groups)
    return systems.Multicast(**d.panel(d.whole(3, 5) + groups - 1), groups=groups, group_size=size)


def _swipt(d: _Dice) -> System:
    fields = d.panel(d.whole(5, 7)) | d.wholes(users=(2, 3), harvesters=(1, 2))
    return systems.Swipt(**fields, sinr_db=d.real(5, 14))


def _power_control(d: _Dice) -> System:
    users = d.whole(3, 5)
    fields = d.panel(users - d.whole(0, 1)) | d.reals(least_rate=(0.6, 1.4), near_m=(5, 20))
    return PowerControl(**fields, users=users, budget_w=10 ** d.real(0, 1.5))


def _unit_response(d: _Dice) -> System:
    fields = d.panel(d.whole(3, 6)) | d.reals(jamming_db=(10, 25), far_m=(20, 30))
    return UnitResponse(**fields, users=d.whole(3, 5), budget_w=d.real(10, 40))


FAMILIES: dict[str, Callable[[_Dice], System]] = {
    "raw": lambda d: _downlink(d, "raw", "sum", "sum", "sum", "fair", "guaranteed", "multicast"),
    "analog": lambda d: _downlink(d, "analog", "sum", "fair", "multicast"),
    "powers": lambda d: _downlink(d, d.one_of("powers", "uplink"), "sum", "fair", "worst"),
    "following": lambda d: _downlink(d, "following", "sum", "worst", "guaranteed"),
    "regularised": lambda d: _downlink(d, "regularised", "sum", "worst", "fair", "guaranteed"),
    "hybrid": lambda d: _downlink(d, "hybrid", "sum", "fair"),
    "two_arrays": _two_arrays,
    "ris": _ris,
    "cell_free": _cell_free,
    "mu_mimo": _mu_mimo,
    "uplink_power": _uplink_power,
    "full_duplex": _full_duplex,
    "pinching": _pinching,
    "rotatable": _rotatable,
    "sixdma": _sixdma,
    "coupling": _coupling,
    "high_snr": lambda d: _served(d, "sum", "sum", "efficiency"),
    "worst_user": lambda d: _served(d, "worst"),
    "least_power": lambda d: _floored(d, "power"),
    "lighting": lambda d: _floored(d, "lighting"),
    "multicast": _multicast,
    "swipt": _swipt,
    "power_control": _power_control,
    "unit_response": _unit_response,
}
WITH_DECISIONS: dict[str, Callable[[_Dice], System]] = {
    "admission": lambda d: Admission(**d.link(), **d.wholes(users=(5, 7)), floor=d.real(2, 8)),
    "selected": lambda d: Selected(**d.link(), **d.wholes(antennas=(8, 14), chains=(3, 5))),
    "grouped": lambda d: Grouped(
        **d.link(), **d.wholes(antennas=(2, 4), users=(4, 6), bands=(2, 3))
    ),
    "successive": lambda d: Successive(**d.link(), **d.wholes(antennas=(2, 4), users=(4, 6))),
    "stepped": lambda d: Stepped(**d.link(), antennas=d.whole(4, 8), phases=d.one_of(2, 4, 8)),
}
# How often each is drawn, if not once.
_WEIGHTS = dict.fromkeys(("raw", "two_arrays", "ris", "pinching"), 2)
_WEIGHTS |= dict.fromkeys(("high_snr", "least_power", "multicast", "power_control"), 2)


@dataclass(kw_only=True)
class General(Downlink):
    """Its variations are of all `FAMILIES` but those that are `left_out`.

    With `decisions` they are of the `WITH_DECISIONS` instead. Itself, it is a raw downlink.
    """

    left_out: Any = ()
    decisions: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self._families.keys()
        if {require_choice("family", name, known) for name in self.left_out} == known:
            raise InputError("All families are left out. Keep at least one.")

    @property
    def _families(self) -> dict[str, Callable[[_Dice], System]]:
        return WITH_DECISIONS if self.decisions else FAMILIES

    def variation(self, generator: torch.Generator) -> System:
        dice = _Dice(generator)
        names = [name for name in self._families for _ in range(_WEIGHTS.get(name, 1))]
        return self._families[dice.one_of(*(x for x in names if x not in self.left_out))](dice)


vouch_for([General, Downlink, Guaranteed, TwoArrays, Served, Floored, PowerControl, UnitResponse])
vouch_for([Admission, Grouped, Selected, Stepped, Successive])
