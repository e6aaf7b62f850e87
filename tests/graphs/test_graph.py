"""A graph as an object: its checks, its update, its table and its file."""

import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from literal_graphs import published, random_graph, weights_without
from oracles import DATA

import jaxmt
from jaxmt import Graph
from jaxmt.graphs.shares import as_shares, weight_table

SWAP = [[0, 1], [1, 0]]


def protocol():
    """What tests/data/graph-v1.json holds."""
    correlation = np.full((4, 4), np.nan)
    correlation[:2, :2] = [[1, 0.5], [0.5, 1]]
    names = ["low", "high", "low: Δ weight", "high: Δ weight"]
    tests = {tuple(names[:2]): "parametric", tuple(names[2:]): "simes"}
    return published("successive2", names=names, test=tests, correlation=correlation, title="protocol")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0.6, 0.6], SWAP), {}, "the weights must add up to at most 1, but add up to 1.2"),
        (([0.5, 0.5], [[0, 1], [1.1, 0]]), {}, r"from H2 \(row 1\) must add up"),
        (([0.5, 0.5], [[0.5, 0.5], [1, 0]]), {}, r"from H1 \(row 0\).*diagonal"),
        (([0.5, 0.5], [[0, -1], [1, 0]]), {}, "from H1.*not negative"),
        (([0.5, np.nan], SWAP), {}, "the weights must be finite"),
        (([0.5, 0.5], [0, 1]), {}, r"transitions must have shape \(2, 2\)"),
        (([], []), {}, "an entry for each hypothesis"),
        (([0.5, 0.5], SWAP, ["a", "a"]), {}, "more than once"),
        (([0.5, 0.5], SWAP, ["a"]), {}, "one entry for each"),
        (([0.5, 0.5], SWAP), {"test": "hochberg"}, "test must be"),
        (([0.5, 0.5], SWAP), {"test": {("H1", "H3"): "simes"}}, "no hypothesis.*H3"),
        (([0.5, 0.5], SWAP), {"test": {("H1", "H2"): "simes", ("H2",): "simes"}}, "more than once"),
        (([0.5, 0.5], SWAP), {"test": "parametric"}, "needs correlation"),
        (([0.5, 0.5], SWAP), {"test": "parametric", "correlation": [[1, np.nan], [np.nan, 1]]}, "of H1 and H2"),
        (([0.3] * 3, np.zeros((3, 3))), {"test": "parametric", "correlation": -0.9}, "positive semidefinite"),
    ],
)
def test_an_invalid_graph_is_refused_with_its_fault(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Graph(*arguments, **options)


@pytest.mark.parametrize(
    ("n", "options"), [(10**9, {}), (17, {"test": "simes"}), (9, {"test": "parametric", "correlation": 0})]
)
def test_a_graph_past_a_limit_is_refused(n, options):
    with pytest.raises(ValueError, match="takes at most"):
        Graph.holm(n, **options)


def test_the_ready_graphs_are_the_published_ones():
    assert Graph.fixed_sequence(4) == published("fixed4")
    assert Graph.fallback([0.4, 0.3, 0.2, 0.1]) == published("fallback4")
    np.testing.assert_allclose(Graph.holm(4).transitions, published("holm4").transitions)


@settings(max_examples=40)
@given(st.integers(2, 6), st.integers(0, 10**6), st.booleans(), st.data())
def test_removal_is_the_papers_update_in_any_order(n, seed, full, data):
    graph = random_graph(n, seed, full=full)
    removed = data.draw(st.lists(st.integers(0, n - 1), unique=True, max_size=n - 1))
    expected = weights_without(graph, sorted(removed))
    smaller = graph.without([graph.names[place] for place in removed])
    np.testing.assert_allclose(smaller.weights, np.delete(expected, removed), atol=1e-13)
    np.testing.assert_allclose(weight_table(graph._shares())[sum(1 << k for k in removed)], expected, atol=1e-13)


def test_tiny_edges_lose_no_digits_in_float32():
    tiny = 1e-7
    rows = [[0, 1 - tiny, tiny / 2, tiny / 2], [1 - tiny, 0, tiny, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    graph = Graph([0.5, 0.5, 0, 0], rows)
    table = weight_table(as_shares(np.float32(graph.weights), np.float32(graph.transitions)))
    np.testing.assert_allclose(table[3], weights_without(graph, [0, 1]), atol=1e-6)
    assert table.sum(axis=1).max() <= 1 + 1e-6


def test_labelled_parts_are_put_in_one_order():
    transitions = pd.DataFrame([[0, 0.3], [0.9, 0]], ["b", "a"], ["b", "a"])
    graph = Graph(pd.Series({"a": 0.8, "b": 0.2}), transitions)
    assert graph == Graph([0.8, 0.2], [[0, 0.9], [0.3, 0]], ["a", "b"])


def test_it_prints_as_a_table():
    lines = repr(Graph([0.8, 0.2], [[0, 0.99999], [1, 0]], ["a<b", "c"])).splitlines()
    assert lines[0] == "A graph of 2 hypotheses, with Bonferroni's test."
    assert [line.split() for line in lines[2:]] == [["a<b", "0.8", "0", "0.99999"], ["c", "0.2", "1", "0"]]
    assert "a&lt;b" in Graph.holm(2, ["a<b", "c"])._repr_html_()


def test_it_is_a_pytree_of_its_weights_and_transitions():
    graph = protocol()
    leaves, structure = jax.tree.flatten(graph)
    assert [leaf.shape for leaf in leaves] == [(4,), (4, 4)]
    assert structure.unflatten(leaves) == pickle.loads(pickle.dumps(graph)) == graph
    with pytest.raises(ValueError, match="add up to"):
        jaxmt.correct([0.1] * 4, jax.tree.map(lambda leaf: 2 * leaf, graph))


def test_a_saved_graph_comes_back_whole(tmp_path):
    for graph in (protocol(), random_graph(5, 0)):
        graph.save(tmp_path / "graph.json")
        assert Graph.load(tmp_path / "graph.json") == graph
    assert json.loads((tmp_path / "graph.json").read_text())["names"] == list(graph.names)


def test_the_first_format_still_opens():
    assert Graph.load(DATA / "graph-v1.json") == protocol()


def test_an_altered_newer_or_foreign_file_is_refused(tmp_path):
    text = (DATA / "graph-v1.json").read_text()
    for old, new, message in (("0.5", "0.4", "altered"), ('"version": 1', '"version": 2', "version")):
        (tmp_path / "graph.json").write_text(text.replace(old, new, 1))
        with pytest.raises(ValueError, match=f"cannot load.*{message}"):
            Graph.load(tmp_path / "graph.json")
    with pytest.raises(ValueError, match="not a saved jaxmt graph"):
        Graph.load(DATA / "procedure-v1.json")


@pytest.mark.integration
def test_a_concrete_call_does_not_import_jax():
    code = (
        "import sys, jaxmt; jaxmt.correct([0.1, 0.01], jaxmt.Graph.holm(2, test='simes')); print('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
