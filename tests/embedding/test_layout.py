import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.csgraph
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from torchqmm.embedding import graph_distances, layout, stress
from torchqmm.kernels.graphs import paths


def quality(x, graph, lengths="unit"):
    return stress(x, graph_distances(graph, lengths), "relative", rescale=True)


@given(st.integers(0, 999), st.integers(2, 30))
def test_shortest_paths_are_scipys(seed, size):
    matrix = scipy.sparse.random(size, size, 0.15, random_state=seed)
    expected = scipy.sparse.csgraph.shortest_path(matrix.tocsr(), directed=False)
    assert np.allclose(graph_distances(matrix, "given"), expected)


def test_the_nearest_nodes_are_the_nearest():
    upper = scipy.sparse.triu(scipy.sparse.random(60, 60, 0.3, random_state=0), 1)
    matrix = scipy.sparse.csr_array(upper + upper.T)
    (nodes, lengths), D = paths.nearest(matrix, 4), scipy.sparse.csgraph.shortest_path(matrix)
    assert np.array_equal(nodes, D.argsort(1)[:, 1:5])
    assert np.allclose(lengths, np.sort(D, 1)[:, 1:5])


def test_neighbourhood_lengths_count_the_symmetric_difference():
    G = nx.karate_club_graph()
    nx.set_edge_attributes(G, {(u, v): len(set(G[u]) ^ set(G[v])) for u, v in G.edges}, "length")
    assert np.array_equal(
        graph_distances(G, "neighborhood"), nx.floyd_warshall_numpy(G, weight="length")
    )


def test_every_form_of_a_graph_gives_one_layout():
    G = nx.petersen_graph()
    ends = torch.tensor(list(G.edges))
    untidy = torch.cat([ends, ends.flip(1)[:4], torch.tensor([[3, 3]])])
    zeros = scipy.sparse.coo_array(([1] * 15 + [0], np.c_[ends.T, [0, 7]]), (10, 10))
    expected = layout(G).x
    assert all(torch.equal(layout(form).x, expected) for form in (ends, ends.T, untidy, zeros))


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"dtype": torch.float64}])
def test_given_lengths_are_drawn_and_the_shortest_repeat_counts(options):
    ends, lengths = (
        torch.tensor([[0, 1], [0, 2], [1, 2], [1, 0]]),
        torch.tensor([3e5, 4e5, 5e5, 9e5]),
    )
    assert relative(torch.pdist(layout(ends, lengths, **options).x), lengths[:3]) < 1e-4


def test_it_is_as_low_as_networkx_and_reports_its_stress():
    G = nx.les_miserables_graph()
    result, peer = layout(G), np.array(list(nx.kamada_kawai_layout(G, weight=None).values()))
    assert result.objective == pytest.approx(quality(result.x, G), rel=1e-5)
    assert result.objective < 1.002 * quality(peer, G)  # Local minima lie 0.15 % apart.


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_components_lie_apart(dimensions):
    G = nx.empty_graph(["d", "lone", "a", "e", "c", "b", "p", "q"])
    G.add_edges_from(["ab", "bc", "ca", "de", "pq"])
    result = layout(G, dimensions=dimensions)
    assert result.converged
    assert result.components.tolist() == [0, 1, 2, 0, 2, 2, 3, 3]
    for one, other in itertools.combinations(
        (result.x[result.components == k] for k in range(4)), 2
    ):
        assert ((one.amin(0) > other.amax(0) + 1) | (other.amin(0) > one.amax(0) + 1)).any()
    assert (result.x[0] - result.x[3]).norm() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("pivots", [None, 6])
def test_pinned_nodes_stay_and_new_components_go_beside_them(pivots):
    G, x0 = nx.disjoint_union(nx.cycle_graph(12), nx.path_graph(3)), torch.full((15, 2), torch.nan)
    x0[0], x0[6] = torch.tensor([50.0, 7]), torch.tensor([55.0, 7])
    x = layout(G, x0=x0, pinned=[0, 6], pivots=pivots).x
    assert torch.equal(x[[0, 6]], x0[[0, 6]])
    assert x[12:, 0].min() > x[:12, 0].max() > x[:12, 0].min() > 49


def test_pivots_come_close_to_all_pairs():
    G = nx.triangular_lattice_graph(20, 40)
    sparse = layout(G, pivots=40)
    assert sparse.pivots == 40
    assert quality(sparse.x, G) < 1.1 * quality(layout(G).x, G)


def test_1138_bus(data_folder):
    graph = scipy.io.mmread(data_folder / "graphs/1138_bus.mtx")
    values = [
        quality(layout(graph, "neighborhood", seed=k).x, graph, "neighborhood") for k in range(5)
    ]
    assert np.median(values) <= 42_360
    assert min(values) <= 42_347


@pytest.mark.parametrize(
    ("graph", "lengths", "message"),
    [
        (nx.Graph(), "unit", "no nodes"),
        (nx.path_graph(3), "given", "one length for each"),
        (nx.path_graph(3), torch.tensor([1.0, -2]), r"edge \(1, 2\) has length -2"),
        (torch.ones(3, 3), "unit", "wrap a dense matrix"),
        (scipy.sparse.eye_array(2, 3), "unit", "square"),
    ],
)
def test_bad_input_is_named(graph, lengths, message):
    with pytest.raises(ValueError, match=message):
        layout(graph, lengths)


def test_a_stress_that_cannot_fit_is_refused():
    chain = torch.arange(400_000).unfold(0, 2, 1)
    with pytest.raises(MemoryError, match="pivots=200"):
        layout(chain, pivots=400_000)
