"""Pair sums for kernels with closed forms on the circle and the 2-sphere.

Each loop takes stacks of samples, `a` and `b`, of shape (samples, coordinates, padded rows), and
fills `out`, of shape (samples, 3). With `triangle`, a is b and only pairs i < j count. A loop
is a state, a step that takes in eight pairs, and a finish that turns the state into centred sums.
A step is told whether it is the second of two, so that they can use different execution units.
"""

import math
from typing import Any

import numpy as np

from dasksph.batch import Floats
from dasksph.blocks.jit import compiled, inlined, template
from dasksph.blocks.simd import (
    LANES,
    absolute,
    count_sign_change,
    exponent,
    first_lanes,
    fma,
    fnma,
    lane,
    larger,
    load,
    mantissa,
    other_sqrt,
    smaller,
    splat,
    sqrt,
    total,
)

_LOOP = "void(f8[:, :, ::1], i8, f8[:, :, ::1], i8, b1, f8, f8[:, ::1])"
# Three coordinates of this many columns stay in the L1 cache.
_TILE = 512
_STEPS_PER_ROW = _TILE // LANES
# Keeps the root and the logarithm of a zero distance finite.
_TINY = 1e-40
# log((1 + z)/(1 − z))/z as a polynomial in z², interpolated at six Chebyshev nodes.
_LOG = (
    1.9999999999999472,
    0.6666666667957926,
    0.3999999489183238,
    0.28572166145875727,
    0.2217424991007749,
    0.19608095639753054,
)


def columns(points: Floats) -> Floats:
    """Lay out points (samples, n, q + 1) for the loops: turns on the circle, else half vectors.

    The rows are padded so that a vector can be loaded at any of them, and start on a cache line.
    """
    samples, n, width = points.shape
    shape = (samples, 1 if width == 2 else width, (n + 2 * LANES - 1) // LANES * LANES)
    buffer = np.zeros(math.prod(shape) + LANES)
    start = -buffer.ctypes.data // 8 % LANES
    laid_out = buffer[start : start + math.prod(shape)].reshape(shape)
    if width == 2:
        laid_out[:, 0, :n] = np.arctan2(points[..., 1], points[..., 0]) / (2 * math.pi)
    else:
        np.multiply(points.transpose(0, 2, 1), 0.5, out=laid_out[:, :, :n])
    return laid_out


@template
def _sweep(
    a: Floats,
    na: int,
    b: Floats,
    nb: int,
    triangle: bool,
    t: float,
    out: Floats,
    run: int,
    gap: Any,
    begin: Any,
    step: Any,
    finish: Any,
) -> None:
    """Visit the pairs tile by tile, finishing the state at least every `run` steps."""
    last, stride = a.shape[1] - 1, b.shape[2]
    for sample in range(len(a)):
        origin = sample * b.shape[1] * stride
        state, steps, pairs = begin(), 0, 0
        sums = errors = (0.0, 0.0, 0.0)
        for left in range(0, nb, _TILE):
            right = min(left + _TILE, nb)
            for i in range(right - 1 if triangle else na):
                point = (a[sample, 0, i], a[sample, last // 2, i], a[sample, last, i])
                j = max(left, i + 1) if triangle else left
                pairs += right - j
                steps += (right - j + LANES - 1) // LANES
                while j + 2 * LANES <= right:
                    state = step(state, gap(point, b, origin + j, stride), LANES, t, False)
                    state = step(state, gap(point, b, origin + j + LANES, stride), LANES, t, True)
                    j += 2 * LANES
                while j < right:
                    lanes = min(right - j, LANES)
                    state = step(state, gap(point, b, origin + j, stride), lanes, t, False)
                    j += LANES
                if steps > run - _STEPS_PER_ROW:
                    sums, errors = _add(sums, errors, finish(state, pairs, t))
                    state, steps, pairs = begin(), 0, 0
        sums, errors = _add(sums, errors, finish(state, pairs, t))
        for k in range(3):
            out[sample, k] = sums[k] + errors[k]


@inlined
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b and what rounding took from it."""
    rounded = a + b
    share = rounded - a
    return rounded, (a - (rounded - share)) + (b - share)


@inlined
def _add(sums: Any, errors: Any, terms: Any) -> Any:
    a, b, c = two_sum(sums[0], terms[0]), two_sum(sums[1], terms[1]), two_sum(sums[2], terms[2])
    return (a[0], b[0], c[0]), (errors[0] + a[1], errors[1] + b[1], errors[2] + c[1])


@inlined
def _keep(x: Any, lanes: int, rest: float) -> Any:
    return x if lanes == LANES else first_lanes(x, lanes, rest)


@inlined
def _half_chord_squared(point: Any, b: Floats, at: int, stride: int) -> Any:
    x, y = load(b, at) - point[0], load(b, at + stride) - point[1]
    z = load(b, at + 2 * stride) - point[2]
    return fma(z, z, fma(y, y, fma(x, x, _TINY)))


@inlined
def _chords_begin() -> Any:
    return splat(0.0), splat(1.0)


@inlined
def _chords_step(state: Any, square: Any, lanes: int, t: float, second: bool) -> Any:
    s = _keep(other_sqrt(square) if second else sqrt(square), lanes, 0.0)
    return state[0] + s, fma(state[1], s, state[1])


@inlined
def _chords_finish(state: Any, pairs: int, t: float) -> Any:
    product, mantissas = 1.0, mantissa(state[1])
    for k in range(LANES):
        product *= lane(mantissas, k)
    log_product = total(exponent(state[1])) * math.log(2) + math.log(product)
    return pairs - 2 * log_product, pairs / 6 - total(state[0]) / 4, 0.0


@compiled(_LOOP)
def sphere_ad_cvm(
    a: Floats, na: int, b: Floats, nb: int, triangle: bool, t: float, out: Floats
) -> None:
    """Sum 1 − 2 log(1 + s) and 1/6 − s/4, the logarithms as that of a running product."""
    # Each factor is at most 2, so 1,000 of them cannot overflow.
    _sweep(
        a, na, b, nb, triangle, t, out, 1000,
        _half_chord_squared, _chords_begin, _chords_step, _chords_finish,
    )  # fmt: skip


@inlined
def _turn(number: Any, real: Any, imaginary: Any) -> Any:
    """Multiply by a complex number of the first quadrant, counting the half turns completed."""
    x, y, half_turns = number
    new_y = fma(y, real, x * imaginary)
    return fnma(y, imaginary, x * real), new_y, count_sign_change(half_turns, y, new_y)


@inlined
def _half_turns(number: Any) -> float:
    """Return the sum of the arguments of all the factors, over π."""
    x, y, half_turns = number
    angle = 0.0
    for k in range(LANES):
        angle += math.atan2(abs(lane(y, k)), lane(x, k) * math.copysign(1.0, lane(y, k)))
    return total(half_turns) + angle / math.pi


@inlined
def _caps_begin() -> Any:
    one = (splat(1.0), splat(0.0), splat(0.0))
    return one, one


@inlined
def _caps_step(state: Any, square: Any, lanes: int, t: float, second: bool) -> Any:
    square = _keep(square, lanes, 1.0)
    s, r = sqrt(square), other_sqrt(larger(4 * t * (1 - t) - square, _TINY))
    return _turn(state[0], s, r), _turn(state[1], s * (1 - 2 * t), r)


@inlined
def _caps_finish(state: Any, pairs: int, t: float) -> Any:
    return _half_turns(state[0]) - (1 - 2 * t) * _half_turns(state[1]) - pairs * t * t, 0.0, 0.0


@compiled(_LOOP)
def sphere_rothman(
    a: Floats, na: int, b: Floats, nb: int, triangle: bool, t: float, out: Floats
) -> None:
    """Sum Rothman's kernel, its arctangents as the arguments of two running complex products."""
    # No factor's modulus is below this, so a run cannot underflow.
    least = (1 - 2 * t) * math.sqrt(4 * t * (1 - t))
    _sweep(
        a, na, b, nb, triangle, t, out, int(-620 / math.log(least)),
        _half_chord_squared, _caps_begin, _caps_step, _caps_finish,
    )  # fmt: skip


@inlined
def _arc(point: Any, b: Floats, at: int, stride: int) -> Any:
    """Return θ/2π."""
    turns = absolute(load(b, at) - point[0])
    return smaller(turns, 1.0 - turns)


@inlined
def _log_ratio(z: Any) -> Any:
    """Return log((1 + z)/(1 − z)) to 1e-14, for |z| ≤ (√2 − 1)/(√2 + 1)."""
    w = z * z
    inner = fma(fma(fma(w, _LOG[5], _LOG[4]), w, _LOG[3]), w, _LOG[2])
    return z * fma(fma(inner, w, _LOG[1]), w, _LOG[0])


@inlined
def _arcs_begin() -> Any:
    return splat(0.0), splat(0.0), splat(0.0)


@inlined
def _arcs_step(state: Any, arc: Any, lanes: int, t: float, second: bool) -> Any:
    near = larger(_keep(arc, lanes, 0.0), _TINY)
    far = 1.0 - near
    # near = 2^e m and far = m'/2, with m and m' in [1, 2], both expanded about √2.
    root, m = math.sqrt(2), mantissa(near)
    log_near = fma(exponent(near) + 0.5, math.log(2), _log_ratio((m - root) / (m + root)))
    log_far = _log_ratio((far - root / 2) / (far + root / 2)) - math.log(2) / 2
    return (
        state[0] + _keep(fma(near, log_near, fma(far, log_far, 0.5)), lanes, 0.0),
        fma(near, far, state[1]),
        state[2] + _keep(larger(t - near, 0.0), lanes, 0.0),
    )


@inlined
def _arcs_finish(state: Any, pairs: int, t: float) -> Any:
    return 2 * total(state[0]), pairs / 6 - total(state[1]), total(state[2]) - pairs * t * t


@compiled(_LOOP)
def circle(a: Floats, na: int, b: Floats, nb: int, triangle: bool, t: float, out: Floats) -> None:
    """With u = θ/2π, sum 1 + 2(u log u + (1 − u) log(1 − u)), 1/6 − u(1 − u) and (t − u)₊ − t²."""
    _sweep(a, na, b, nb, triangle, t, out, 1000, _arc, _arcs_begin, _arcs_step, _arcs_finish)
