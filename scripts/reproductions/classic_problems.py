"""The least-squares test problems of Moré, Garbow and Hillstrom.

The formulas, data, starts and least values are from their "Testing unconstrained optimization
software", ACM Transactions on Mathematical Software 7 (1981).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import cat, stack
from torch.nn.functional import pad


class Problem(NamedTuple):
    residuals: Callable
    start: torch.Tensor
    minima: tuple[float, ...]  # The sums of squares at its known minima, the least first.


PROBLEMS = {}


def problem(start, *minima):
    def register(residuals):
        PROBLEMS[residuals.__name__] = Problem(residuals, numbers(start), minima)
        return residuals

    return register


def numbers(values):
    values = [float(v) for v in values.split()] if isinstance(values, str) else values
    return torch.as_tensor(values, dtype=torch.float64)


def count(n, like=None):
    """1, 2, …, n."""
    return torch.arange(1, n + 1, dtype=torch.float64 if like is None else like.dtype)


@problem([-1.2, 1], 0)
def rosenbrock(x):
    return stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@problem([0.5, -2], 0, 48.9842)
def freudenstein_roth(x):
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@problem([0, 1], 0)
def powell_badly_scaled(x):
    return stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


@problem([1, 1], 0)
def brown_badly_scaled(x):
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@problem([1, 1], 0)
def beale(x):
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(3, x))


@problem([0.3, 0.4], 124.362)
def jennrich_sampson(x):
    i = count(10, x)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


@problem([-1, 0, 0], 0)
def helical_valley(x):
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + (x[0] < 0) / 2
    return stack([10 * (x[2] - 10 * turn), 10 * (x[0].hypot(x[1]) - 1), x[2]])


@problem([1, 1, 1], 8.21487e-3, 17.4286)
def bard(x):
    y = numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39").to(x)
    u = count(15, x)
    return y - x[0] - u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2])


@problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x):
    half = numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989").to(x)
    t = (8 - count(15, x)) / 2
    return x[0] * (-x[1] * (t - x[2]) ** 2 / 2).exp() - cat([half, half.flip(0)[1:]])


@problem([0.02, 4000, 250], 87.9458)
def meyer(x):
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * (x[1] / (45 + 5 * count(16, x) + x[2])).exp() - numbers(y).to(x)


@problem([5, 2.5, 0.15], 0)
def gulf(x):
    t = count(99, x) / 100
    y = 25 + (-50 * t.log()) ** (2 / 3)
    return (-((y - x[1]).abs() ** x[2]) / x[0]).exp() - t


@problem([0, 10, 20], 0)
def box(x):
    t = count(10, x) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@problem([3, -1, 0, 1], 0)
def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@problem([-3, -1, -3, -1], 0)
def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4, 1.02734e-3)
def kowalik_osborne(x):
    y = numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246").to(x)
    u = numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625").to(x)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x):
    t = count(20, x) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x):
    y = """.844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580
        .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"""
    t = 10 * (count(33, x) - 1)
    return numbers(y).to(x) - x[0] - x[1] * (-t * x[3]).exp() - x[2] * (-t * x[4]).exp()


@problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs(x):
    t = count(13, x) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x):
    y = """1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602
        .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372
        .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559 .597
        .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"""
    t = (count(65, x) - 1) / 10
    peaks = x[1:4] * (-((t[:, None] - x[8:]) ** 2) * x[5:8]).exp()
    return numbers(y).to(x) - x[0] * (-t * x[4]).exp() - peaks.sum(1)


@problem([0] * 9, 1.39976e-6)
def watson(x):
    j = count(9, x)
    powers = (count(29, x)[:, None] / 29) ** (j - 1)
    fit = powers[:, :-1] @ (j[:-1] * x[1:]) - (powers @ x) ** 2 - 1
    return cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


@problem([-1.2, 1] * 10, 0)
def extended_rosenbrock(x):
    return rosenbrock(x.reshape(10, 2).T).flatten()


@problem([3, -1, 0, 1] * 3, 0)
def extended_powell(x):
    return powell_singular(x)


@problem(count(10), 7.08765e-5)
def penalty_1(x):
    return cat([1e-5**0.5 * (x - 1), x.square().sum()[None] - 0.25])


@problem([0.5] * 10, 2.93660e-4)
def penalty_2(x):
    i, grown = count(10, x), (x / 10).exp()
    y = (i / 10).exp() + ((i - 1) / 10).exp()
    small = cat([grown[1:] + grown[:-1] - y[1:], grown[1:] - math.exp(-0.1)])
    return cat([x[:1] - 0.2, 1e-5**0.5 * small, (i.flip(0) * x**2).sum()[None] - 1])


@problem(1 - count(10) / 10, 0)
def variably_dimensioned(x):
    total = (count(10, x) * (x - 1)).sum()
    return cat([x - 1, stack([total, total**2])])


@problem([0.1] * 10, 0)
def trigonometric(x):
    return 10 - x.cos().sum() + count(10, x) * (1 - x.cos()) - x.sin()


@problem([0.5] * 10, 0, 1)
def brown_almost_linear(x):
    return cat([x[:-1] + x.sum() - 11, x.prod()[None] - 1])


@problem(count(10) / 11 * (count(10) / 11 - 1), 0)
def boundary_value(x):
    beside = pad(x, (1, 1))
    return 2 * x - beside[:-2] - beside[2:] + (x + count(10, x) / 11 + 1) ** 3 / (2 * 11**2)


@problem(count(10) / 11 * (count(10) / 11 - 1), 0)
def integral_equation(x):
    t = count(10, x) / 11
    kernel = t.minimum(t[:, None]) * (1 - t.maximum(t[:, None]))
    return x + kernel @ (x + t + 1) ** 3 / 22


@problem([-1] * 10, 0)
def broyden_tridiagonal(x):
    beside = pad(x, (1, 1))
    return (3 - 2 * x) * x - beside[:-2] - 2 * beside[2:] + 1


@problem([-1] * 10, 0)
def broyden_banded(x):
    band = x.new_ones(10, 10).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem([1] * 5, 5)
def linear_full_rank(x):
    return pad(x, (0, 5)) - x.sum() / 5 - 1


@problem([1] * 5, 15 / 7)
def linear_rank_1(x):
    return count(10, x) * (count(5, x) * x).sum() - 1


@problem([1] * 5, 62 / 17)
def linear_rank_1_with_zeros(x):
    return pad(count(8, x), (1, 1)) * (count(5, x) * x)[1:-1].sum() - 1


@problem(count(8) / 9, 3.51687e-3)
def chebyquad(x):
    polynomials = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    i = count(8, x)
    return stack(polynomials[1:]).mean(1) + torch.where(i % 2 == 0, 1 / (i**2 - 1), 0)
