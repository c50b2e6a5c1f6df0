"""Other solvers on our objectives. Each peer calls `record(value, gradient_norm)` as it goes."""

import copy
import functools

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch.nn.functional import conv2d, pad

import torchqmm as tq
from torchqmm import potentials as P


class Csr:
    """Torch's fastest sparse product: CSR, 32-bit indices, and a stored transpose."""

    def __init__(self, factors, device):
        def convert(m):
            m = scipy.sparse.csr_array(m)
            parts = [torch.tensor(a, dtype=torch.int32) for a in (m.indptr, m.indices)]
            return torch.sparse_csr_tensor(*parts, torch.tensor(m.data), m.shape, device=device)

        self.factors = [convert(m) for m in factors]
        self.transposes = [convert(m.T) for m in reversed(factors)]

    def __call__(self, x):
        return functools.reduce(lambda v, m: m @ v, self.factors, x)

    def adjoint(self, y):
        return functools.reduce(lambda v, m: m @ v, self.transposes, y)


def sparse_factors(operator):
    """The operator as a product of sparse matrices, one axis at a time where that is cheaper."""
    if isinstance(operator, tq.Projector):
        return [operator.to_scipy()]
    size = operator.in_shape[0]
    eye, kron = torch.eye(size, dtype=torch.float64), scipy.sparse.kron
    if isinstance(operator, tq.Gradient):
        D = scipy.sparse.csr_array(tq.Gradient((size,))(eye)[:, 0].T)
        return [scipy.sparse.vstack([kron(D, eye, "csr"), kron(eye, D, "csr")])]
    bands, low, down, across = tq.Framelet((size,))(eye), eye, [], []
    for level in range(2):
        filters = bands[:, 2 * level : 2 * level + 2].permute(1, 2, 0)
        low = low - filters[1]  # [1, 2, 1] / 4 = [0, 1, 0] − [−1, 2, −1] / 4
        matrices = [scipy.sparse.csr_array(m) for m in (low, *filters)]
        down += [kron(m, eye, "csr") for m in matrices]
        rows = [kron(eye, m, "csr") for m in matrices]
        across += [scipy.sparse.vstack(rows[skip:]) for skip in (1, 0, 0)]
    return [scipy.sparse.vstack(down), scipy.sparse.block_diag(across)]


def by_hand(potential, squared, step):
    """The value and θ′(t)/t in as few passes as torch allows, for the reference problems."""
    if isinstance(potential, P.Blend):
        share = potential.fraction(step)
        value, slope = by_hand(potential.end, squared, step)
        if share == 1:
            return value, slope
        first, first_slope = by_hand(potential.start, squared, step)
        return share * value + (1 - share) * first, first_slope.lerp_(slope, share)
    if isinstance(potential, P.Square):
        return squared.sum(), squared.new_tensor(2.0)
    scale = potential.scale(step) if callable(potential.scale) else potential.scale
    shifted = (squared / scale**2).add_(1)
    if isinstance(potential, P.Lorentzian):
        return shifted.log().sum(), shifted.reciprocal_().mul_(2 / scale**2)
    if isinstance(potential, P.GemanMcClure):
        inverse = shifted.reciprocal_()
        return (1 - inverse).sum(), inverse.square_().mul_(2 / scale**2)
    if isinstance(potential, P.Huber):
        size = (squared / scale**2).sqrt_()
        inner = size.clamp(max=1)
        return (inner * (size - inner / 2)).sum(), size.clamp_(min=1).reciprocal_() / scale**2
    root = shifted.sqrt_()
    if isinstance(potential, P.SmoothedPower):
        fourth = root.sqrt()
        return (fourth - 1).sum() * scale**0.5, root.mul_(fourth).reciprocal_().mul_(
            0.5 / scale**1.5
        )
    gain = scale if isinstance(potential, P.SmoothedIdentity) else 1
    return gain * (root - 1).sum(), root.reciprocal_().mul_(gain / scale**2)


class HandWritten:
    """The value and gradient of a data term plus one regularizer, on flat float64 vectors."""

    def __init__(self, f, device):
        self.f, self.device = f, device
        self.fit, self.prior = f.terms
        self.A, self.R = (Csr(sparse_factors(term.operator), device) for term in f.terms)
        self.data, self.size = self.fit.data.flatten(), int(np.prod(f.in_shape))
        weight = self.fit.weight
        self.live = weight.expand_as(self.fit.data).flatten() if torch.is_tensor(weight) else 1

    def penalty(self, image, step=None):
        image = image.view(2 if self.prior.group_dims else 1, -1)
        squared = (image**2).sum(0) if self.prior.group_dims else image[0] ** 2
        value, slope = by_hand(self.prior.potential, squared, step)
        return self.prior.weight * value, slope.mul_(self.prior.weight), image

    def __call__(self, x, step=None):
        residual = (self.A(x) - self.data) * self.live
        value, slope, image = self.penalty(self.R(x), step)
        gradient = 2 * self.A.adjoint(residual) + self.R.adjoint((slope * image).flatten())
        return float(residual @ residual + value), gradient


def as_convolutions(operator, **placement):
    """The operator of a restoration problem, on `(1, 1, rows, columns)`, in torch's own layers."""
    if isinstance(operator, tq.Mask):
        return lambda x: x * operator.keep
    if isinstance(operator, tq.Convolution):
        return functools.partial(
            conv2d, weight=operator.kernel.flip(0, 1)[None, None].to(**placement)
        )
    if isinstance(operator, tq.PatchDST):
        return functools.partial(
            conv2d, weight=operator.matrix.view(64, 1, 8, 8).to(**placement), stride=2
        )
    if isinstance(operator, tq.Gradient):
        return lambda x: torch.cat(
            [pad(x.diff(dim=2), (0, 0, 0, 1)), pad(x.diff(dim=3), (0, 1))], 1
        )
    taps = torch.tensor([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]], **placement) / 4
    bank = (taps[:, None, :, None] * taps[:, None, :]).view(9, 1, 3, 3)

    def mirrored(x, width):
        for dim in (2, 3):
            x = torch.cat(
                [x.narrow(dim, 0, width).flip(dim), x, x.narrow(dim, -width, width).flip(dim)], dim
            )
        return x

    def framelet(x):
        low, fine = conv2d(mirrored(x, 1), bank).split([1, 8], 1)
        return torch.cat([fine, conv2d(mirrored(low, 2), bank[1:], dilation=2)], 1)

    return framelet


class Convolved:
    """A restoration's value and gradient: the potentials by hand, the adjoints by autograd."""

    def __init__(self, f, device, dtype=torch.float64):
        self.f, self.device, self.dtype, self.size = f, device, dtype, int(np.prod(f.in_shape))
        self.operators = [as_convolutions(t.operator, dtype=dtype, device=device) for t in f.terms]
        x = 255 * torch.rand(f.in_shape, dtype=torch.float64, device=device)
        assert abs(self(x)[0] / f(x) - 1) < 1e-5

    def __call__(self, flat, step=None):
        x = flat.to(self.dtype).view(1, 1, *self.f.in_shape).requires_grad_()
        images, derivatives, total = [operator(x) for operator in self.operators], [], 0.0
        for term, image in zip(self.f.terms, images, strict=True):
            residual = image.detach() if term.data is None else image.detach() - term.data.to(x)
            squared = (residual**2).sum(1, keepdim=True) if term.group_dims else residual**2
            value, slope = by_hand(term.potential, squared, step)
            total += term.weight * float(value)
            derivatives.append(slope.mul_(term.weight) * residual)
        return total, torch.autograd.grad(images, x, derivatives)[0].flatten().double()


def scipy_peer(method, problem, record, lower=None, continuation=False, start=None):
    def evaluate(flat, step=None):
        x = torch.from_numpy(flat).to(problem.device)
        value, gradient = problem(x, step)
        if step is None:
            free = (
                gradient
                if lower is None
                else torch.where((x <= lower) & (gradient > 0), 0, gradient)
            )
            record(value, float(free.norm()))
        return value, gradient.cpu().numpy()

    options = {
        "L-BFGS-B": {"maxcor": 5, "ftol": 0, "gtol": 0, "maxfun": 10**6},
        "CG": {"gtol": 0},
        "Newton-CG": {"xtol": 0},
    }[method]
    bounds = None if lower is None else scipy.optimize.Bounds(lower, np.inf)
    minimize = functools.partial(
        scipy.optimize.minimize, evaluate, jac=True, method=method, bounds=bounds
    )
    x = np.zeros(problem.size) if start is None else start
    # A restart costs L-BFGS its memory, so it takes every fifth continuation step, for longer.
    for step in range(0, problem.f.continuation_steps if continuation else 0, 5):
        x = minimize(x, args=(step,), options={**options, "maxiter": 15}).x
    minimize(x, options={**options, "maxiter": 10**6})


def torch_lbfgs(problem, record):
    x = torch.zeros(problem.size, dtype=torch.float64, device=problem.device)
    limits = {"max_iter": 10**6, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS([x], history_size=5, line_search_fn="strong_wolfe", **limits)

    def closure():
        value, x.grad = problem(x)
        record(value, float(x.grad.norm()))
        return value

    optimizer.step(closure)


def qmm_3mg(problem, record):
    import qmm

    def numpy(function):
        return lambda v: function(torch.from_numpy(v).flatten().to(problem.device)).cpu().numpy()

    # qmm's square has a half, so it gets f / 2. The weight is inside the loss, since qmm's
    # curvature leaves `hyper` out.
    class Edges(qmm.Loss):
        def value(self, point):
            return numpy(lambda v: problem.penalty(v)[0] / 2)(point)

        def gr_coeffs(self, point):
            return numpy(lambda v: problem.penalty(v)[1].repeat(2) / 2)(point)

        def gradient(self, point):
            return self.gr_coeffs(point) * point

    data = problem.data.cpu().numpy()
    terms = [
        qmm.Objective(numpy(problem.A), numpy(problem.A.adjoint), qmm.Square(), data, hyper=1),
        qmm.Objective(numpy(problem.R), numpy(problem.R.adjoint), Edges(inf=1)),
    ]

    def report(state):
        record(2 * float(state.fun), 2 * state.grad_norm[-1])

    qmm.mmmg(terms, np.zeros(problem.size), 0, 10**6, callback=report, calc_objv=True)


def astra_lbfgs(problem, record):
    import astra

    ours = problem.fit.operator
    vectors = ours.geometry.vectors.numpy()
    half = ours.in_shape[0] * ours.pixel_size[0] / 2
    volume = astra.create_vol_geom(*ours.in_shape, -half, half, -half, half)
    views = astra.create_proj_geom("fanflat_vec", ours.geometry.n_bins, vectors)
    matrix = astra.OpTomo(astra.create_projector("line_fanflat", views, volume))

    def product(with_matrix):
        return lambda v: torch.from_numpy(with_matrix @ v.float().cpu().numpy()).to(v)

    problem = copy.copy(problem)
    problem.A = product(matrix)
    problem.A.adjoint = product(matrix.T)
    scipy_peer("L-BFGS-B", problem, record)


def deepinv_fista(problem, record):
    """deepinv's accelerated gradient, with its own projector replaced by the faster CSR one."""
    import deepinv

    def flat(function):
        return lambda v, **_: function(v.flatten())[None]

    vector = torch.rand(problem.size, dtype=torch.float64, device=problem.device)
    at_zero = problem.f.surrogate(torch.zeros_like(vector).view(problem.f.in_shape))
    for _ in range(20):
        vector = at_zero.curvature((vector / vector.norm()).view(problem.f.in_shape))

    class Whole(deepinv.optim.DataFidelity):  # The smooth regularizer has no proximal map.
        def fn(self, x, *args, **kwargs):
            return x.new_zeros(1)  # Only logged, so not worth a projection.

        def grad(self, x, y, physics, *args, **kwargs):
            value, gradient = problem(x.flatten())
            record(value, float(gradient.norm()))
            return gradient[None]

    physics = deepinv.physics.LinearPhysics(flat(problem.A), flat(problem.A.adjoint))
    solver = deepinv.optim.FISTA(Whole(), stepsize=0.95 / float(vector.norm()), max_iter=10**6)
    zero = torch.zeros_like(vector).view(1, -1)
    solver(problem.data[None], physics, init=(zero, zero))
