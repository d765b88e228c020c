"""One program solves one graph: the scale, Newton's method, and the correction of the degree.

A graph's whole matrix is one block of SIZE × SIZE, where a pair that cannot be an edge is infinite.
The matrix is symmetric, so every sum over a node's pairs runs along axis 0.

Three rules keep it safe on a real device. Every loop has a bound. A program reads global memory
only at its start, and writes it only at its end. And a comparison is written so that NaN fails it.

A constant stands to the right of a block, since the interpreter cannot compute it the other way.
"""

import math

import triton
import triton.language as tl
from triton.language import tensor as Block

from .. import constants, degree, search

_BARRIER = tl.constexpr(constants.BARRIER)
_START_NEIGHBOURS = tl.constexpr(constants.START_NEIGHBOURS)
_WARM_EXPONENT = tl.constexpr(constants.WARM_EXPONENT)
_FLOAT32_TIE = tl.constexpr(constants.FLOAT32_TIE)
_CALIBRATION = tl.constexpr(degree.CALIBRATION)
_LOG_CLIP = tl.constexpr(degree.LOG_CLIP)
_LOG_GRID = tl.constexpr(math.log(search.GRID))
_LOG_RATIO_PER_POWER = tl.constexpr(search.LOG_RATIO_PER_POWER)
_CLOSE_ENOUGH = tl.constexpr(search.CLOSE_ENOUGH)
_LEAST_WEIGHT = tl.constexpr(search.LEAST_WEIGHT)
_MAX_JUMP = tl.constexpr(search.MAX_JUMP)
_MAX_ROUNDS = tl.constexpr(search.MAX_ROUNDS)
_INFINITY = tl.constexpr(math.inf)
_NO_BRACKET = tl.constexpr(1e6)  # a power that no search reaches
_HALVINGS = tl.constexpr(20)

# The values that a program reads and writes for its graph, by their places in a row.
TARGET = tl.constexpr(0)  # the mean degree to seek, or 0 if the scale is given
FACTOR = tl.constexpr(1)  # the scale, or a factor on the one for the degree
NUM_GOALS = tl.constexpr(2)
SCALE = tl.constexpr(0)
STEPS = tl.constexpr(1)
DEGREE = tl.constexpr(2)  # the mean degree that the search found
IS_SOUND = tl.constexpr(3)  # 1 unless a tie or a failed solve makes the scale doubtful
NUM_RESULTS = tl.constexpr(4)


# Triton would build another program for a width that is a multiple of 16, which no test has run.
@triton.jit(do_not_specialize=["width", "max_iter"])
def solve_graphs(
    distances: Block,
    goals: Block,
    weights: Block,
    duals: Block,
    results: Block,
    width: Block,
    tol: Block,
    max_iter: Block,
    SIZE: tl.constexpr,
) -> None:
    """Five pointers, then scalars. Matrices are `[graphs, width, width]`; `goals` is float64."""
    graph = tl.program_id(0).to(tl.int64)
    node = tl.arange(0, SIZE)
    entries = (graph * width + node[:, None]) * width + node[None, :]
    inside = (node[:, None] < width) & (node[None, :] < width)
    z = tl.load(distances + entries, mask=inside, other=_INFINITY)
    target = tl.load(goals + graph * NUM_GOALS + TARGET)
    factor = tl.load(goals + graph * NUM_GOALS + FACTOR).to(tl.float32)
    real = tl.min(z, 0) < _INFINITY
    nodes = tl.sum(real.to(tl.float64), 0)

    base = tl.full((), 1.0, tl.float32)
    is_sound = tl.sum(tl.sum((z != z).to(tl.int32), 0), 0) == 0
    if target >= nodes - 1:
        base = _scale_for_all_pairs(z, nodes)
    elif target > 0:
        base, is_untied = _closed_form(z, real, _nearest_whole(target), SIZE)
        is_sound = is_sound & is_untied
    scale, dual, slack, steps, mean_degree, is_solved = _search(
        z, real, base, target, factor, tol, max_iter, SIZE
    )

    tl.store(weights + entries, tl.maximum(slack, 0.0) / _BARRIER, mask=inside)
    tl.store(duals + graph * width + node, dual, mask=node < width)
    row = results + graph * NUM_RESULTS
    tl.store(row + SCALE, scale)
    tl.store(row + STEPS, steps.to(tl.float32))
    tl.store(row + DEGREE, mean_degree.to(tl.float32))
    tl.store(row + IS_SOUND, (is_sound & is_solved).to(tl.float32))


@triton.jit
def _nearest_whole(value: Block) -> Block:
    """Python's `round`, which takes a half to the even number, but at least 1."""
    whole = tl.floor(value + 0.5).to(tl.int32)
    is_odd_half = (whole.to(tl.float64) - value == 0.5) & (whole % 2 == 1)
    return tl.maximum(whole - is_odd_half.to(tl.int32), 1)


@triton.jit
def _scale_for_all_pairs(z: Block, nodes: Block) -> Block:
    """Every pair is an edge if none costs more than 1/√(nodes − 1)."""
    farthest = tl.max(tl.max(tl.where(z < _INFINITY, z, 0.0), 0), 0)
    return 1.0 / (tl.sqrt((nodes - 1).to(tl.float32)) * farthest)


@triton.jit
def _closed_form(z: Block, real: Block, k: Block, SIZE: tl.constexpr) -> tuple[Block, Block]:
    """The scale of `degree.py`, and whether float32 could tell all its distances apart.

    q is the mean of z_r Σ_{j≤r} (z_r − z_j) over the ranks r = k and k + 1.
    """
    node = tl.arange(0, SIZE)
    nearer = tl.zeros((SIZE,), tl.float32)  # the sum of the distances of the lower ranks
    q = tl.zeros((SIZE,), tl.float32)
    is_tied = node < 0
    rank = 1
    while rank <= k + 1:
        nearest, neighbour = tl.min(z, 0, return_indices=True)
        z = tl.where(node[:, None] == neighbour[None, :], _INFINITY, z)
        nearest = tl.where(real, nearest, 0.0)
        spread = (rank - 1) * nearest - nearer
        if (rank >= k) & (rank > 1):
            q += nearest * spread / 2
            is_tied = is_tied | (real & ~(spread > nearest * _FLOAT32_TIE))
        nearer += nearest
        rank += 1
    log_q = tl.where(real, tl.log(tl.where(real, q, 1.0)), _INFINITY)
    count = tl.sum(real.to(tl.int32), 0)
    middle = _lower_median(log_q, count)
    offsets = tl.minimum(tl.maximum(log_q - middle, -_LOG_CLIP), _LOG_CLIP)
    mean = middle + tl.sum(tl.where(real, offsets, 0.0), 0) / count
    return 2 * tl.exp(-mean / 2) * _CALIBRATION, tl.sum(is_tied.to(tl.int32), 0) == 0


@triton.jit
def _lower_median(values: Block, count: Block) -> Block:
    """Of the `count` finite values: the least that has at least half of them at or below it."""
    at_or_below = tl.sum((values[:, None] <= values[None, :]).to(tl.int32), 0)
    return tl.min(tl.where(2 * at_or_below >= count, values, _INFINITY), 0)


@triton.jit
def _search(
    z: Block,
    real: Block,
    base: Block,
    target: Block,
    factor: Block,
    tol: Block,
    max_iter: Block,
    SIZE: tl.constexpr,
) -> tuple[Block, Block, Block, Block, Block, Block]:
    """The loop of `search.py`, and then a last solve if there is a `factor` on its scale.

    The edges are counted in integers and compared in float64, so it picks the scale that the other
    solvers pick.
    """
    nodes = tl.sum(real.to(tl.float64), 0)
    is_last = ~((target > 0) & (target < nodes - 1))  # there is no degree to seek
    scale = tl.where(is_last, base * factor, base)
    dual = _first_guess(z * scale, real)
    power = tl.zeros((), tl.float64)
    best = power
    best_miss = tl.full((), _INFINITY, tl.float64)
    too_dense = tl.full((), -_NO_BRACKET, tl.float64)
    too_sparse = tl.full((), _NO_BRACKET, tl.float64)
    slack = z
    steps = 0
    mean_degree = power
    is_solved = nodes > 0
    is_finished = is_last
    is_running = nodes > 0
    rounds = 0
    while is_running & (rounds <= _MAX_ROUNDS + 2):
        dual, slack, steps, residual = _newton(z * scale, real, dual, tol, max_iter, SIZE)
        heaviest = tl.max(tl.max(slack, 0), 0) / _BARRIER
        is_solved = is_solved & (residual <= tol) & (is_last | (heaviest > _LEAST_WEIGHT))
        next_scale = scale
        if ~is_last:
            mean_degree = tl.sum(tl.sum((slack > 0).to(tl.int32), 0), 0).to(tl.float64) / nodes
            if ~is_finished:
                power, best, best_miss, too_dense, too_sparse, is_finished = _advance(
                    mean_degree / target, power, best, best_miss, too_dense, too_sparse, rounds
                )
            next_scale = base * tl.exp((power * _LOG_GRID).to(tl.float32))
            if next_scale == scale:
                next_scale = scale * factor
                is_last = next_scale == next_scale
        is_running = is_solved & (next_scale != scale)
        if is_running:
            dual *= tl.exp(tl.log(next_scale / scale) * _WARM_EXPONENT)
            scale = next_scale
        rounds += 1
    return scale, dual, slack, steps, mean_degree, is_solved & ~is_running


@triton.jit
def _advance(
    ratio: Block,
    power: Block,
    best: Block,
    best_miss: Block,
    too_dense: Block,
    too_sparse: Block,
    rounds: Block,
) -> tuple[Block, Block, Block, Block, Block, Block]:
    """`search.advance`, whose record Triton cannot carry through a loop."""
    miss = tl.abs(ratio - 1)
    best = tl.where(miss < best_miss, power, best)
    too_dense = tl.where(ratio > 1, power, too_dense)
    too_sparse = tl.where(ratio < 1, power, too_sparse)
    bracket = too_sparse - too_dense
    is_close = ~(miss > tl.full((), _CLOSE_ENOUGH, tl.float64))
    is_finished = is_close | (bracket <= 1) | (rounds == _MAX_ROUNDS)
    jump = tl.minimum(tl.maximum(tl.log(ratio) / _LOG_RATIO_PER_POWER, -_MAX_JUMP), _MAX_JUMP)
    onward = tl.minimum(tl.maximum(power + tl.floor(jump + 0.5), too_dense + 1), too_sparse - 1)
    power = tl.where(bracket < _NO_BRACKET / 2, tl.floor((too_dense + too_sparse) / 2), onward)
    power = tl.where(is_finished, best, power)
    return power, best, tl.minimum(miss, best_miss), too_dense, too_sparse, is_finished


@triton.jit
def _first_guess(cost: Block, real: Block) -> Block:
    """Solve each node against its nearest neighbours, then again against their first answers."""
    product = _BARRIER / _START_NEIGHBOURS
    alone = _positive_root(tl.where(real, tl.min(cost, 0), 0.0) / 2, product / 2)
    return _positive_root(tl.where(real, tl.min(cost - alone[:, None], 0), 0.0), product)


@triton.jit
def _positive_root(gap: Block, product: Block) -> Block:
    """Of λ (λ − gap) = product, without cancellation."""
    larger = (tl.abs(gap) + tl.sqrt(gap * gap + product * 4)) / 2
    return tl.where(gap > 0, larger, 1 / larger * product)


@triton.jit
def _newton(
    cost: Block, real: Block, dual: Block, tol: Block, max_iter: Block, SIZE: tl.constexpr
) -> tuple[Block, Block, Block, Block]:
    """Minimise Σ [slack]₊² / 2 − 2 Σ log λ, where slack = λ_i + λ_j − cost.

    Returns λ, the slack, the steps taken and the residual.
    """
    slack = dual[:, None] + dual[None, :] - cost
    degrees = tl.sum(tl.maximum(slack, 0.0), 0)
    residual = _residual(dual, degrees, real)
    steps = 0
    while (residual > tol) & (residual < _INFINITY) & (steps < max_iter):
        descent = tl.where(real, 1 / dual * _BARRIER - degrees, 0.0)
        rtol = tl.minimum(0.1, tl.maximum(0.3 * residual, 0.3 * tol / residual))
        step = _conjugate_gradients(slack, 1 / (dual * dual) * _BARRIER, descent, rtol, SIZE)
        step /= tl.maximum(tl.max(-1.1 * step / dual, 0), 1.0)  # keeps λ positive
        step *= _step_length(slack, real, dual, step, tl.sum(descent * step, 0), residual)
        dual += step
        slack += step[:, None] + step[None, :]  # carried along, since its formula cancels
        degrees = tl.sum(tl.maximum(slack, 0.0), 0)
        residual = _residual(dual, degrees, real)
        steps += 1
    return dual, slack, steps, residual


@triton.jit
def _residual(dual: Block, degrees: Block, real: Block) -> Block:
    """max |λ · degree / 2 − 1|, infinite if one is NaN."""
    errors = tl.where(real, tl.abs(dual * degrees / _BARRIER - 1), 0.0)
    return tl.max(tl.where(errors < _INFINITY, errors, _INFINITY), 0)


@triton.jit
def _step_length(
    slack: Block, real: Block, dual: Block, step: Block, slope: Block, residual: Block
) -> Block:
    """Halve the step until it does not overshoot, or until it halves a small residual."""
    length = tl.full((), 2.0, tl.float32)
    is_accepted = length < 0
    halvings = 0
    while ~is_accepted & (halvings < _HALVINGS):
        length /= 2
        moved = dual + length * step
        degrees = tl.sum(tl.maximum(slack + length * (step[:, None] + step[None, :]), 0.0), 0)
        remaining = tl.sum((1 / moved * _BARRIER - degrees) * step, 0)
        is_halved = (_residual(moved, degrees, real) < residual / 2) & (residual < 1)
        is_accepted = (remaining >= -slope / 2) | is_halved
        halvings += 1
    return length


@triton.jit
def _conjugate_gradients(
    slack: Block, curvature: Block, rhs: Block, rtol: Block, SIZE: tl.constexpr
) -> Block:
    """Solve (diag(M1) + M + diag(curvature)) y = rhs, where M marks the positive slack."""
    is_edge = slack > 0
    diagonal = tl.sum(is_edge.to(tl.float32), 0) + curvature
    solution = tl.zeros((SIZE,), tl.float32)
    residual = rhs
    direction = rhs / diagonal  # Jacobi's preconditioner
    error = tl.sum(residual * direction, 0)
    goal = error * rtol * rtol
    steps = 0
    while (error > goal) & (steps < 4 * SIZE):
        product = diagonal * direction + tl.sum(tl.where(is_edge, direction[:, None], 0.0), 0)
        length = error / tl.sum(direction * product, 0)
        solution += length * direction
        residual -= length * product
        previous = error
        error = tl.sum(residual * residual / diagonal, 0)
        direction = residual / diagonal + error / previous * direction
        steps += 1
    return solution
