"""The Matérn proposals of a sweep, from a normal approximation of their target."""

import numpy as np
from scipy.linalg import eigh

from xr_mstp.sampler.layered.matern import straighten
from xr_mstp.sampler.layered.state import Moves, Prior

_DIFFERENCE = 1e-3
# Posterior SDs of log ρ, above which it takes the first power, and gets proposals from the prior.
_LOOSE_RANGE, _OPEN_RANGE = 0.42, 0.3
_POWERS = (0.02, 0.5)
_LEAST_JUMPS, _JUMP_PERIOD = 4, 3
# With more cells, moves cost more and the posterior is nearer to normal, so fewer will do.
_SMALL_ZONE, _LARGE_ZONE = 45, 160
_FEW_INDEXES = 4
# Past a quarter turn a step overshoots the centre, which speeds up moves that take turns.
_OVERSHOOT = 2.1
# But drawn gaps shift the target from sweep to sweep, and a chain would stick in its tails.
_WIDENING = 1.45
# The least share of an index's own information that a joint direction keeps, for no joint move.
_QUICK_ENOUGH = 0.15
# A joint move takes the directions that keep less than this share, and from three to so many.
# With more it would be refused too often, since the target is not quite normal.
_SLOW, _MOST_DIRECTIONS = 0.5, 6


def block_diagonal(blocks: np.ndarray) -> np.ndarray:
    """(3 P, 3 P) from `blocks` (P, 3, 3). SciPy's would take a tenth of a small zone's time."""
    return (blocks[:, :, None] * np.eye(len(blocks))[:, None, :, None]).reshape(3 * len(blocks), -1)


def _straightened(points: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """`straighten` for `points` (..., P, 3)."""
    out = np.empty(points.shape)
    straighten(np.moveaxis(points, -1, 0), warps.T, np.moveaxis(out, -1, 0))
    return out


def _in_coordinates(information: np.ndarray, centre: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """The `information` at `centre` (P, 3), for straightened coordinates."""
    steps = _DIFFERENCE * np.eye(3)[:, None]
    slopes = _straightened(centre + steps, warps) - _straightened(centre - steps, warps)
    back = block_diagonal(np.linalg.inv(slopes.transpose(1, 2, 0) / (2 * _DIFFERENCE)))
    return back.T @ information @ back


def _range_sds(information: np.ndarray) -> np.ndarray:
    return np.sqrt(np.linalg.inv(information).diagonal()[::3])


def _warps(centre: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Each index's shears and power (P, 3), for `straighten`."""
    # Where the prior holds the range, and not the data, the posterior is normal in its log.
    loose = _range_sds(information) > _LOOSE_RANGE
    warps = np.zeros(centre.shape)
    warps[:, 2] = np.where(loose, *_POWERS)
    # How the best ρ and ν follow as every index's logit γ rises, and so its nugget falls.
    plain, others = _in_coordinates(information, centre, warps), np.arange(centre.size) % 3 < 2
    following = np.linalg.solve(plain[others][:, others], plain[others][:, ~others].sum(axis=1))
    warps[:, :2] = following.reshape(-1, 2) * (2 + 2 * np.cosh(centre[:, 2:]))
    return warps


def _moves_around(draws: np.ndarray, information: np.ndarray) -> tuple[Moves, float]:
    """A move of each index given the others, and then one of all where those would be slowest.

    Also returns the share of an index's own information that the slowest direction keeps.
    """
    centre, size = draws.mean(axis=0), draws.shape[1]
    warps = _warps(centre, information)
    information = _in_coordinates(information, centre, warps)
    blocks = np.einsum("pipj->pij", information.reshape(size, 3, size, 3))
    alone = block_diagonal(np.linalg.inv(np.linalg.cholesky(blocks)))
    shares, axes = eigh(alone @ information @ alone.T)
    rank = int(np.clip(np.sum(shares < _SLOW), 3, _MOST_DIRECTIONS))
    directions = np.zeros((size + 1, _MOST_DIRECTIONS, 3 * size))
    directions[:-1, :3] = alone.reshape(size, 3, -1)
    directions[-1, :rank] = (axes / np.sqrt(shares)).T[:rank] @ alone
    moves = Moves(
        warps=np.tile(warps, (size + 1, 1, 1)),
        centres=np.tile(_straightened(draws, warps).mean(axis=0).ravel(), (size + 1, 1)),
        directions=directions,
        readouts=directions @ information,
        ranks=np.array([3] * size + [rank]),
        spans=np.array([*((p, p + 1) for p in range(size)), (0, size)]),
        turns=np.tile([1, 0], (size + 1, 1)),
        log_angles=np.full(size + 1, np.log(np.pi / 2)),
        log_widest=np.full(size + 1, np.log(_OVERSHOOT)),
        adapts=np.ones(size + 1, bool),
    )
    return moves, shares[0]


def make_moves(
    draws: np.ndarray, information: np.ndarray, prior: Prior, n_cells: int, gappy: bool
) -> Moves:
    """A sweep's moves, centred on `draws` (k, P, 3), at whose mean the `information` was taken.

    Indexes that resemble each other must keep like roots, so they also move together. Where cells
    are hardly correlated, a short range and a long one with a nugget are two modes, and proposals
    from the prior cross between them.
    """
    (moves, share), size = _moves_around(draws, information), draws.shape[1]
    if gappy:
        moves.log_widest[:] = np.log(np.pi / 2)
        moves.directions[:] *= _WIDENING
        moves.readouts[:] /= _WIDENING
    each = list(range(size))
    joint = int(n_cells <= _LARGE_ZONE or share < _QUICK_ENOUGH) + (n_cells <= _SMALL_ZONE)
    schedule = [*each, *[size] * joint] * (2 if size <= _FEW_INDEXES and joint > 1 else 1)
    moves = Moves(*(field[schedule] for field in moves))
    if _range_sds(information).max() < _OPEN_RANGE:
        return moves
    jumps, _ = _moves_around(prior.matern_mean.reshape(1, size, 3), prior.matern_precision)
    jumps.adapts[:] = False
    if size > _FEW_INDEXES:  # they seldom succeed, so they take turns
        jumps.turns[:, 0], jumps.turns[:, 1] = _JUMP_PERIOD, np.arange(size + 1) % _JUMP_PERIOD
    schedule = [*each, size] * max(1, _LEAST_JUMPS // size)
    return Moves(*(np.concatenate([a, b[schedule]]) for a, b in zip(moves, jumps, strict=True)))


def rarer(moves: Moves, period: int) -> Moves:
    """The same moves, made only in one sweep of each `period`."""
    return moves._replace(turns=moves.turns * period)
