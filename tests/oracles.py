"""The definitions again in plain NumPy loops, sharing no code with the package."""

import itertools

import numpy as np


def is_feasible(points, width, height, distance=0.5, slack=1e-9):
    points = np.asarray(points)
    inside = all(abs(x) <= width / 2 + slack and abs(z) <= height / 2 + slack for x, z in points)
    pairs = itertools.combinations(points, 2)
    return inside and all(np.hypot(*(a - b)) >= distance - slack for a, b in pairs)


def all_feasible(problem, solution):
    panel = problem.panel
    return all(
        is_feasible(points, panel.width, panel.height, panel.min_distance)
        for layouts in solution.positions.values()
        for points in layouts.numpy()
    )


def channel_matrix(problem, channels, positions, index):
    """H = F^H Sigma G of one channel."""

    def field(side, directions):
        directions = directions[index].numpy()
        if side in positions:
            return np.exp(2j * np.pi * directions @ positions[side][index].numpy().T)
        users = np.arange(problem.count(side))
        if channels.path_user is not None:
            return channels.path_user[index].numpy()[:, None] == users
        return np.exp(2j * np.pi * np.outer(directions[:, 0], users * problem.user_spacing))

    gains = channels.gains[index].numpy()
    sigma = np.diag(gains) if gains.ndim == 1 else gains
    return (
        field("rx", channels.rx_directions).conj().T @ sigma @ field("tx", channels.tx_directions)
    )


def capacity(H, power):
    gains = np.linalg.svd(H, compute_uv=False) ** 2
    gains = gains[gains > 1e-20 * gains.max()]
    low, high = 0, power + 1 / gains.max()
    for _ in range(200):
        level = (low + high) / 2
        low, high = (
            (level, high) if np.maximum(level - 1 / gains, 0).sum() < power else (low, level)
        )
    return np.log2(np.maximum(level * gains, 1)).sum()


def sum_rate(H, power):
    users, antennas = H.shape
    W = np.linalg.solve(H.conj().T @ H + users / power * np.eye(antennas), H.conj().T)
    heard = abs(H @ W * np.sqrt(power) / np.linalg.norm(W)) ** 2
    return sum(np.log2(1 + heard[k, k] / (1 + np.delete(heard[k], k).sum())) for k in range(users))


def user_times(problem, H, bits, local_hz, offload, shares):
    _, values, right = np.linalg.svd(H, full_matrices=False)
    noise = (abs(right) ** 2 / values[:, None] ** 2).sum(0)
    rates = problem.bandwidth_hz * np.log2(1 + problem.power / noise)
    return [
        D / R + D * problem.server_cycles_per_bit / (share * problem.server_hz)
        if remote
        else D * problem.local_cycles_per_bit / hz + problem.result_share * D / R
        for D, R, hz, remote, share in zip(bits, rates, local_hz, offload, shares, strict=True)
    ]


def latency(problem, H, bits, local_hz):
    totals = []
    for offload in itertools.product([False, True], repeat=len(bits)):
        shares = np.sqrt(bits) / max(np.sqrt(bits)[list(offload)].sum(), 1e-300)
        totals.append(sum(user_times(problem, H, bits, local_hz, offload, shares)))
    return min(totals)


def metrics(problem, channels, positions):
    values, extras = [], problem.extras(channels)
    for index in range(len(channels)):
        H = channel_matrix(problem, channels, positions, index)
        if problem.name == "latency":
            tasks = (extras[name][index].numpy() for name in ("task_bits", "local_hz"))
            values.append(latency(problem, H, *tasks))
        else:
            values.append(
                {"capacity": capacity, "precoding": sum_rate}[problem.name](H, problem.power)
            )
    return np.array(values)


def best_of_pairs(problem, first, second, extras):
    """The best metric of two antennas, over candidate channels [pairs, users] for each."""
    if first.shape[1] == 1:
        return np.log2(1 + problem.power * (abs(first) ** 2 + abs(second) ** 2).max())
    (a, b), (c, d) = first.T, second.T
    norms, cross = (
        np.array([abs(a) ** 2 + abs(c) ** 2, abs(b) ** 2 + abs(d) ** 2]),
        abs(a * b.conj() + c * d.conj()) ** 2,
    )
    if problem.name == "latency":
        rates = problem.bandwidth_hz * np.log2(
            1 + problem.power * np.maximum(norms - cross / norms[::-1], 1e-9)
        )
        bits, totals = extras["task_bits"], []
        for remote in map(np.array, itertools.product([False, True], repeat=2)):
            server = (
                np.sqrt(bits * problem.server_cycles_per_bit)[remote].sum() ** 2 / problem.server_hz
            )
            local = (bits * problem.local_cycles_per_bit / extras["local_hz"])[~remote].sum()
            sent = bits * np.where(remote, 1, problem.result_share)
            totals.append(server + local + (sent @ (1 / rates)).min())
        return min(totals)
    # With R = (H H^H + alpha I)^-1, H W = I - alpha R and |W|^2 = tr R - alpha |R|^2.
    alpha = 2 / problem.power
    det = (norms + alpha).prod(0) - cross
    own, mixed = (norms + alpha)[::-1] / det, cross / det**2
    noise = (own.sum(0) - alpha * ((own**2).sum(0) + 2 * mixed)) / problem.power
    return np.log2(1 + (1 - alpha * own) ** 2 / (alpha**2 * mixed + noise)).sum(0).max()


def on_subcarriers(channels, index, band):
    """One channel's gains, and by what lengths grow, for each subcarrier."""
    count = band.subcarriers
    for s in range(count):
        offset = (s - (count - 1) / 2) * (band.bandwidth_hz or 0) / count
        turns = np.exp(-2j * np.pi * offset * channels.extras["delays"][index].numpy())
        yield channels.gains[index].numpy() * turns, 1 + offset / (band.carrier_hz or np.inf)


def users_matrix(channels, index, gains, points, boresights=None):
    """H [users, antennas] from points (x, z) or (x, y, z), with elements of the gain 10 cos^4."""
    x, z = channels.tx_directions[index].numpy().T
    y = np.sqrt(1 - x**2 - z**2) * np.sign(channels.depths["tx"][index].numpy())
    sources = np.stack([x, y, z], 1)
    points = np.insert(points, 1, 0, axis=1) if points.shape[1] == 2 else points
    paths = gains[:, None] * np.exp(2j * np.pi * sources @ points.T)
    if boresights is not None:
        paths = paths * np.sqrt(10) * np.maximum(sources @ boresights.T, 0) ** 2
    owners = channels.path_user[index].numpy()
    return np.stack([paths[owners == user].sum(0) for user in range(owners.max() + 1)])


def sinrs(received):
    powers = abs(received) ** 2
    return np.diag(powers) / (powers.sum(1) - np.diag(powers) + 1)
