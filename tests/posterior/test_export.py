"""CSV and GraphML."""

import csv

import networkx as nx
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.posterior.export import write_csv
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
