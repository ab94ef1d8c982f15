"""JAX's time for a gradient beside ours, in float32 on one core. Needs `pip install jax`.

Usage: taskset -c 0 python with_jax.py
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import torch
from common import drawn, figures
from timing import median_seconds, print_table

import unfold
from unfold import blocks
from unfold.systems import Ris, UplinkPower
from unfold.systems.forms import Downlink

COUNT, FEW, MANY = 256, 8, 72


def waves(directions: Any, points: Any) -> Any:
    return jnp.exp(2j * jnp.pi * directions @ points.T)


def to_users(link: Any, points: Any, users: int, factor: Any = 1) -> Any:
    paths = (link["gains"] * factor)[:, None] * waves(link["tx"], points)
    return paths.reshape(users, -1, len(points)).sum(1)


def sum_rate(received: Any) -> Any:
    powers = received.real**2 + received.imag**2
    return jnp.log2(1 + powers.diagonal() / (powers.sum(1) - powers.diagonal() + 1)).sum()


def downlink(system: Downlink, x: Any, data: Any) -> Any:
    return -sum_rate(to_users(data["channels"], x["bs"], system.users) @ x["X"])


def ris(system: Ris, x: Any, data: Any) -> Any:
    grid, feed, users = blocks.planar_grid(system.elements).numpy(), data["feed"], system.users
    fed = (waves(feed["rx"], grid).conj().T * feed["gains"]) @ waves(feed["tx"], x["bs"])
    H = to_users(data["direct"], x["bs"], users)
    H += (to_users(data["reflected"], grid, users) * x["phases"]) @ fed
    W = H.conj().T @ jnp.linalg.solve(
        H @ H.conj().T + users / system.power * jnp.eye(users), x["X"]
    )
    return -sum_rate(H @ W * system.power**0.5 / jnp.linalg.norm(W))


def uplink_power(system: UplinkPower, x: Any, data: Any) -> Any:
    link = data["channels"]
    lead = (link["sources"] * x["users"].repeat(system.paths, 0)).sum(1)
    grid = blocks.planar_grid(system.antennas).numpy()
    H = to_users(link, grid, system.users, jnp.exp(2j * jnp.pi * lead))
    return 10 * jnp.log10((2**system.rate - 1) * jnp.linalg.inv(H @ H.conj().T).trace().real)


def as_arrays(link: unfold.Channels) -> dict[str, Any]:
    tensors = link.rx_directions, link.tx_directions, link.gains, link.sources("rx")
    names = "rx", "tx", "gains", "sources"
    return {name: jnp.asarray(x.numpy()) for name, x in zip(names, tensors, strict=True)}


def row_of(system: unfold.System, objective: Any) -> list[str]:
    """Ours is the time of one more step, and so includes the update."""
    data = drawn(system, COUNT)
    few, many = (unfold.load_solver(system, placement=False) for _ in range(2))
    few.steps, many.steps = FEW, MANY
    solution = few.solve(system, data)
    links = data if isinstance(data, dict) else {"channels": data}
    arguments = (
        {name: jnp.asarray(x.numpy()) for name, x in solution.variables.items()},
        {name: as_arrays(link) for name, link in links.items()},
    )
    gradient = jax.jit(jax.vmap(jax.value_and_grad(partial(objective, system))))
    assert jnp.allclose(gradient(*arguments)[0], solution.objective.numpy(), rtol=0.01)
    tasks = {k: partial(x.solve, system, data) for k, x in (("few", few), ("many", many))}
    seconds = median_seconds(
        tasks | {"jax": lambda: jax.block_until_ready(gradient(*arguments))}, 2
    )
    layers = few.layers + few.placements * few.refiner_layers
    ours = (seconds["many"] - seconds["few"]) / (layers * (MANY - FEW))
    microseconds = (figures(1e6 * x / COUNT) for x in (seconds["jax"], ours))
    return [system.name, *microseconds, f"{seconds['jax'] / ours:.1f}x"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = (Downlink(), downlink), (Ris(), ris), (UplinkPower(), uplink_power)
    print_table(["System", "JAX, µs", "Our step, µs", "Ratio"], [row_of(*case) for case in cases])
