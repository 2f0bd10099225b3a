"""CSV and GraphML."""

import csv
from xml.etree import ElementTree

import networkx as nx
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch._export import write_csv
from tests.posterior.handmade import make_result, noisy_result, random_tables

Y, X = random_tables(p=4)


def test_exports_keep_text_as_text(tmp_path):
    labels = ["=1+1", "<script>&\x01", 'a,"b"\r=2', 7]
    edges = {(labels[0], labels[1]): -1.0, (labels[2], labels[3]): -1.0}
    fit = qd.Fit(make_result(Y.set_axis(labels, axis=1), None, lambda *_: edges))
    fit.export(tmp_path / "edges.csv")
    with open(tmp_path / "edges.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["parent"], row["child"]) for row in rows] == [("'=1+1", labels[1]), (labels[2], "7")]
    assert float(rows[0]["strength"]) == pytest.approx(-1)
    fit.export(tmp_path / "graph.graphml")
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert list(graph.edges) == [("=1+1", "<script>&\ufffd"), (labels[2], "7")]
    assert graph.edges["=1+1", "<script>&\ufffd"]["direction_open"] is True


def test_csv_guards_headers_and_categories_and_leaves_the_frame_alone(tmp_path):
    frame = pd.DataFrame({"@x": pd.Categorical(["-a", " +b"]), "n": [-1, 2]})
    write_csv(frame, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == ["'@x,n", "'-a,-1", "' +b,2"]
    assert frame["@x"].tolist() == ["-a", " +b"]


def test_export_of_one_individual(tmp_path):
    fit = qd.Fit(noisy_result(Y, X))
    fit.export(tmp_path / "one.csv", individual="id4", tau=0.9)
    expected = fit.individual_edges(individuals="id4", tau=0.9)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "one.csv"), expected, check_dtype=False)


def two_levels(y=Y):
    a, b, c, _ = y.columns
    graphs = [{(a, b): 1.0, (b, c): -0.5}, {(b, a): 2.0}]
    return qd.Fit(make_result(y, None, lambda level, *_: graphs[level], taus=(0.25, 0.5)))


@pytest.mark.parametrize("tau", ["all", [0.25, 0.5]])
@pytest.mark.parametrize("individual", [None, "id3"])
def test_graphml_holds_all_levels_with_columns_to_style(tmp_path, tau, individual):
    two_levels().export(tmp_path / "all.graphml", tau=tau, individual=individual)
    graph = nx.read_graphml(tmp_path / "all.graphml")
    edges = [(*ends, own["tau"], own["sign"], own["levels"]) for *ends, own in graph.edges(data=True)]
    assert sorted(edges) == [
        ("y0", "y1", 0.25, "positive", 2),
        ("y1", "y0", 0.5, "positive", 2),
        ("y1", "y2", 0.25, "negative", 1),
    ]
    assert graph.edges["y1", "y2"]["strength"] == pytest.approx(-0.5)
    assert graph.edges["y1", "y2"]["magnitude"] > 0
    assert dict(graph.nodes(data="partners")) == {"y0": 1, "y1": 2, "y2": 1, "y3": 0}
    tree = ElementTree.parse(tmp_path / "all.graphml")
    for kind in ("key", "edge"):
        ids = [element.get("id") for element in tree.iterfind(f".//{{*}}{kind}")]
        assert len(set(ids)) == len(ids) >= 3


def test_graphml_keeps_parallel_edges_and_holds_one_level_by_default(tmp_path):
    fit, path = qd.Fit(noisy_result(Y, X)), tmp_path / "graph.graphml"
    fit.export(path, tau="all")
    graph = nx.read_graphml(path)
    assert graph.is_multigraph()
    assert len(graph.edges) == sum(len(fit.graph(tau).edges) for tau in fit.settings["taus"])
    for tau in (None, 0.5, [0.5]):
        fit.export(path, tau=tau)
        graph = nx.read_graphml(path)
        assert graph.graph["tau"] == 0.5 and set(graph.edges) == set(fit.graph().edges)


@pytest.mark.parametrize("tau", [0.25, "all"])
def test_graphml_suits_a_parser_that_gives_data_to_the_element_read_last(tmp_path, tau):
    """As Cytoscape's does, which also rejects NaN, even from three rows."""
    fit = two_levels(Y.iloc[:3])
    fit.export(tmp_path / "graph.graphml", tau=tau)
    owners, owner = [], None
    for element in ElementTree.parse(tmp_path / "graph.graphml").iter():
        if (tag := element.tag.rpartition("}")[2]) != "data":
            owner = tag
        elif element.get("key") == "tau":
            owners.append(owner)
        assert element.text != "nan"
    assert owners == (["edge"] * 3 if tau == "all" else ["graph"])


def test_a_notebook_shows_the_cautions_and_then_the_edges_as_text():
    page = two_levels(Y.rename(columns={"y0": "<script>&"}))._repr_html_()
    assert "<script>" not in page
    assert page.index("40 individuals") < page.index("too short") < page.index("<td>&lt;script&gt;&amp;</td>")
    empty = qd.Fit(make_result(Y, None, lambda *_: {}, chains=8, draws=60))._repr_html_()
    assert "<table" not in empty and "(FDR 0.1): 0" in empty
