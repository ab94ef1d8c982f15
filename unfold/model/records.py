"""A system's data: named tensors and Channels, each with a row for each channel."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.model import Channels, as_tensor
from unfold.errors import InputError
from unfold.model.findings import snapshot

_BARE = "channels"  # the name of data that is Channels and nothing else
_PATH_FIELDS = ("rx_directions", "tx_directions", "gains")
BY_SUBCARRIER = "/by subcarrier"  # ends a derived tensor's name; see `Records.with_values`


@dataclass(frozen=True, eq=False)
class Records:
    """It is cut, moved and fingerprinted as Channels are."""

    entries: dict[str, Any]
    is_bare: bool = False
    derived: dict[str, Tensor] = field(default_factory=dict)  # what solvers add, by full name

    @classmethod
    def of(cls, data: Any) -> "Records":
        """From what the user gave, in double precision."""
        if isinstance(data, Records):
            return data
        if isinstance(data, Channels):
            return cls({_BARE: data}, is_bare=True)
        if not isinstance(data, Mapping) or not data:
            raise InputError(
                "data must be Channels, or a dictionary of arrays [count, ...] or Channels."
            )
        entries = {str(name): _checked(str(name), values) for name, values in data.items()}
        lengths = {name: len(values) for name, values in entries.items()}
        first, count = next(iter(lengths.items()))
        for name, length in lengths.items():
            if length != count or not length:
                raise InputError(
                    f"data[{name!r}] has {length} rows, and data[{first!r}] has {count}. Give each "
                    "a row for every channel, and keep what all share in a field of the system."
                )
        return cls(entries)

    def __len__(self) -> int:
        return len(next(iter(self.entries.values())))

    def __getitem__(self, index: Any) -> "Records":
        rows = [index] if isinstance(index, int) else index
        return self._map(lambda values: values[rows])

    def to(self, device: torch.device | str) -> "Records":
        """On another device."""
        return self._map(lambda values: values.to(device))

    def _map(self, function: Callable[[Any], Any]) -> "Records":
        entries = {name: function(x) for name, x in self.entries.items()}
        derived = {name: function(x) for name, x in self.derived.items()}
        return Records(entries, self.is_bare, derived)

    @property
    def device(self) -> torch.device:
        """Where solvers work."""
        return torch.device(next(iter(self.entries.values())).device)

    @property
    def extras(self) -> dict[str, Tensor]:
        """The plain tensors, and a `group` if a link has one."""
        given = [x.extras["group"] for x in self.links().values() if "group" in x.extras]
        groups = {"group": given[0]} if given else {}
        return groups | {name: x for name, x in self.entries.items() if isinstance(x, Tensor)}

    @property
    def labels(self) -> Mapping[str, Any]:
        """The ids that the first link's source gave."""
        return next((link.labels for link in self.links().values()), {})

    def links(self) -> dict[str, Channels]:
        """The entries that are Channels."""
        return {name: x for name, x in self.entries.items() if isinstance(x, Channels)}

    def with_links(self, change: Callable[[Channels], Channels]) -> "Records":
        """Where `change` makes several channels in a row of each, the other entries repeat."""
        links = {name: change(link) for name, link in self.links().items()}
        times = len(next(iter(links.values()), self)) // len(self)
        rest = self[torch.arange(len(self), device=self.device).repeat_interleave(times)]
        return replace(rest, entries=rest.entries | links)

    def with_values(self, name: str, values: Tensor) -> "Records":
        """With a variable's `values` [B, elements, width] under `name` among the derived tensors.

        Values for each subcarrier, [B, S, elements, width], wait under another name for
        `with_subcarriers`. Until then, the first subcarrier's stand for all.
        """
        added = {name: values}
        if values.ndim == 4:
            added = {name: values[:, 0], name + BY_SUBCARRIER: values}
        return replace(self, derived=self.derived | added)

    def with_subcarriers(self, change: Callable[[Channels], Channels]) -> "Records":
        """`with_links`, where `change` makes a channel of each subcarrier."""
        waiting = {k: x for k, x in self.derived.items() if k.endswith(BY_SUBCARRIER)}
        common = {k: x for k, x in self.derived.items() if k not in waiting}
        spread = replace(self, derived=common).with_links(change)
        own = {k.removesuffix(BY_SUBCARRIER): x.flatten(0, 1) for k, x in waiting.items()}
        return replace(spread, derived=spread.derived | own)

    def with_groups(self, groups: Tensor) -> "Records":
        """With these numbers [B] as `group`."""
        grouped = self.with_links(lambda link: link.with_groups(groups))
        added = {} if self.is_bare else {"group": groups}
        return replace(grouped, entries=grouped.entries | added)

    def empty_links(self) -> Tensor:
        """Which links have no path, bool [B, links]."""
        none = torch.zeros(len(self), 0, dtype=torch.bool, device=self.device)
        each = [link.empty_links().view(len(self), -1) for link in self.links().values()]
        return torch.cat([none, *each], 1)

    def tensors(self) -> list[Tensor]:
        """Everything that a result can depend on."""
        return list(self.flat().values())

    def flat(self) -> dict[str, Tensor]:
        """Every tensor under a name of its own. `Recipe` undoes this."""
        tensors = dict(self.derived)
        for name, x in self.entries.items():
            if isinstance(x, Tensor):
                tensors[f"data/{name}"] = x
                continue
            tensors |= {f"link/{name}/{part}": getattr(x, part) for part in _PATH_FIELDS}
            tensors |= {f"link/{name}/extras/{key}": y for key, y in x.extras.items()}
            tensors |= {f"link/{name}/depths/{key}": y for key, y in x.depths.items()}
            tensors |= {} if x.path_user is None else {f"link/{name}/path_user": x.path_user}
        return tensors

    def as_given(self) -> Any:
        """In the form in which the user's code takes it."""
        return self.entries[_BARE] if self.is_bare else dict(self.entries)


def _checked(name: str, values: Any) -> Any:
    if isinstance(values, Channels):
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        values = torch.from_numpy(values.astype(bool if values.dtype.kind == "b" else np.int64))
    if not isinstance(values, Tensor) or values.is_floating_point() or values.is_complex():
        values = as_tensor(f"data[{name!r}]", values)
    if values.ndim == 0:
        raise InputError(f"data[{name!r}] is a single number. Make it a field of the system.")
    return values


class Recipe:
    """Turns the tensors of `Records.flat` back into the user's data."""

    def __init__(self, records: Records) -> None:
        self.names, self.is_bare = list(records.entries), records.is_bare
        self.links = {name: link[:1] for name, link in records.links().items()}
        self.users = {name: link.num_users for name, link in records.links().items()}
        # Where paths belong to the same users in all channels, the compiler can drop the zeros.
        self.regular = {
            name
            for name, link in records.links().items()
            if link.path_user is not None and (link.path_user == link.path_user[0]).all()
        }

    def form(self) -> Hashable:
        """All that `data` adds to the tensors."""
        links = [
            (name, self.users[name], [*x.extras, *x.depths], x.near_field, x.ports, x.elements)
            for name, x in self.links.items()
        ]
        owners = {name: x.path_user for name, x in self.links.items() if name in self.regular}
        return snapshot([self.names, self.is_bare, links, owners])

    def data(self, flat: Mapping[str, Tensor]) -> Any:
        """As `System.objective` takes it."""
        entries = {
            name: self._link(name, flat) if name in self.links else flat[f"data/{name}"]
            for name in self.names
        }
        return entries[_BARE] if self.is_bare else entries

    def _link(self, name: str, flat: Mapping[str, Tensor]) -> Channels:
        like, prefix = self.links[name], f"link/{name}"
        rx, tx, gains = (flat[f"{prefix}/{part}"] for part in _PATH_FIELDS)
        owners = flat.get(f"{prefix}/path_user")
        if like.path_user is not None and name in self.regular:
            owners = like.path_user.to(gains.device).expand(len(gains), -1)
        extras = {key: flat[f"{prefix}/extras/{key}"] for key in like.extras}
        depths = {key: flat[f"{prefix}/depths/{key}"] for key in like.depths}
        link = Channels(
            rx, tx, gains, owners, extras, {}, depths, like.near_field, like.ports, like.elements
        )
        vars(link)["num_users"] = self.users[name]  # counting them would not compile
        return link
