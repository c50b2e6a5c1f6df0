"""Table 2 and examples 14 and 15 of Beck and Pan (2018), and scikit-learn's lasso and NMF."""

import itertools

import numpy as np
import scipy.optimize
import torch
from sklearn.datasets import load_diabetes, load_digits
from sklearn.decomposition import NMF
from sklearn.linear_model import Lasso

import torchqmm as tq
from torchqmm import composite

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

lower = [-24, 2, -26, -8, 0, -22, 0, -6, -7, -18, -5, 1, 0, 5, -34]
lower += [0, -1, 4, -1, 0, -28, -6, -3, -1, 1, -3, -7, -32]
both = torch.zeros(7, 7).index_put(tuple(torch.tril_indices(7, 7)), torch.tensor(lower).double())
both += both.tril(-1).T
for Q in (both[:5, :5], both / 2):
    vertices = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=len(Q))))
    slopes = vertices @ Q * vertices
    strong = [
        int(
            (
                composite.stationarity(composite.QuadraticForm(Q, bound), vertices, bounds=(-1, 1))
                < 1e-9
            ).sum()
        )
        for bound in ("sdp", "eigenvalue")
    ]
    optimal = (slopes.sum(1) == slopes.sum(1).min()).sum()
    print(f"table 2: {(slopes <= 0).all(1).sum()} stationary, {strong} strongly, {optimal} optimal")

cubic = composite.Polynomial({(2, 1, 0): 2, (0, 3, 0): 5, (1, 0, 2): 5, (0, 0, 3): 8})
box = torch.tensor([[-100.0, -78, -123], [1000, 802, 77]]).unbind()
starts = torch.lerp(*box, torch.rand(1000, 3))


def plain(x):
    a, b, c = x.unbind(-1)
    return 2 * a**2 * b + 5 * b**3 + 5 * a * c**2 + 8 * c**3


rule = tq.stopping.ObjectiveDecrease(1e-15)  # The paper's 1e-7, relative to the optimum.
# The paper estimates the Lipschitz constant as 7,250. On this box it is nearly 25,000.
others = {f"gradient projection, L = {L}": composite.Smooth(plain, L) for L in (7250, 25_000)}
for name, majorizer in {"MM": cubic, **others}.items():
    result = composite.minimize(majorizer, starts, bounds=box, stop=rule, max_iter=20_000)
    share, counts = (
        (result.objective < -158_372_759).double().mean(),
        result.history.inner_iterations.sum(0),
    )
    print(
        f"example 14, {name}: {result.objective.min():.0f} from {share:.1%} of the starts, "
        f"in {counts.double().mean():.1f} iterations on average; {result.status}"
    )

anchors, sources = 100 * torch.rand(500, 15, 2), 100 * torch.rand(500, 2)
ranges = ((anchors - sources[:, None]).norm(dim=-1) + 0.5 * torch.randn(500, 15)).abs()
ranges[:, :3] = 140 * torch.rand(500, 3)
fits = [
    scipy.optimize.least_squares(lambda x, a=a, r=r: np.hypot(*(a - x).T) - r, a.mean(0)).x
    for a, r in zip(anchors.numpy(), ranges.numpy(), strict=True)
]
found = composite.localize(anchors, ranges)
errors = [(x - sources).norm(dim=1).median() for x in (found.x, torch.tensor(np.array(fits)))]
print(f"localization, {found}: median error {errors[0]:.2f}; least squares {errors[1]:.2f}")

X, y = load_diabetes(return_X_y=True)
peer = Lasso(0.05, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, y).coef_
theirs = np.sum((X @ peer - y) ** 2) + 0.1 * len(y) * np.abs(peer).sum()
ours = composite.lasso(tq.SparseMatrix(X), y, 0.1 * len(y))
print(f"lasso, {ours}: {ours.objective / theirs - 1:.1e} above scikit-learn")

digits = load_digits().data
for rank in (5, 16):
    theirs = NMF(rank, max_iter=5000, tol=1e-6, random_state=0).fit(digits).reconstruction_err_
    ours = composite.nmf(digits, rank)
    print(f"NMF, rank {rank}, {ours}: {(2 * ours.objective).sqrt() / theirs - 1:.2%} above")
