"""The data term of a known spectrum."""

import numpy as np
import pytest
import torch
from helpers import never_rises, relative, turn

import torchqmm as tq

A = tq.Projector(tq.ParallelBeam(turn(24, torch.pi), 12), (8, 8))
SPECTRUM = torch.tensor([1.0, 0.0, 3.0, 2.0], dtype=torch.float64)
TABLES = torch.tensor([[0.3, 0.2, 0.1, 0.05], [2.0, 1.0, 0.4, 0.1]], dtype=torch.float64)


def measured(x, tables, scatter):
    paths = x.reshape(len(tables), -1).numpy() @ A.to_scipy().T
    light = SPECTRUM.numpy() / 6 @ np.exp(-tables.numpy().T @ paths)
    return torch.from_numpy(-np.log(light + scatter)).view(A.out_shape)


def test_its_value_is_the_formula_for_each_item_of_a_batch():
    x, data = torch.rand(3, 2, 8, 8, dtype=torch.float64), torch.rand(24, 12, dtype=torch.float64)
    f = tq.Polychromatic(A, data, SPECTRUM, TABLES, 0.02, weight=data)
    wanted = [(data * (measured(each, TABLES, 0.02) - data) ** 2).sum() for each in x]
    assert torch.allclose(f(x), torch.stack(wanted))


def test_one_material_is_recovered_and_the_objective_never_rises():
    truth = torch.rand(8, 8, dtype=torch.float64)
    f = tq.Polychromatic(A, measured(truth, TABLES[1:], 0.01), SPECTRUM, TABLES[1], 0.01)
    result = tq.solve(f, bounds=(0, None))
    assert relative(result.x, truth) < 0.01 and never_rises(result.history.objective)


def test_two_materials_are_recovered_where_each_is_known_to_lie():
    support = torch.zeros(2, 8, 8, dtype=torch.float64)
    support[1, 2:5, 3:6] = 1
    support[0] = 1 - support[1]
    truth = support * (0.5 + torch.rand_like(support))
    f = tq.Polychromatic(A, measured(truth, TABLES, 0), SPECTRUM, TABLES)
    assert relative(tq.solve(f, bounds=(0, 10 * support)).x, truth) < 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SPECTRUM, TABLES.T), "materials, energies"),
        ((-SPECTRUM, TABLES), "not negative"),
        ((0 * SPECTRUM, TABLES), "zero at every"),
        ((SPECTRUM, TABLES, torch.ones(5)), "broadcast"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tq.Polychromatic(A, torch.zeros(24, 12), *arguments)
