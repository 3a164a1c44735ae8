"""Rows that are whole graphs, and rows that are the labelled nodes of one graph."""

from typing import Any

import torch
import torch.nn.functional as F
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCN, global_mean_pool

from ecosystem.common import Classifier, Fitted, MakeCallback, fit_and_predict


def random_graph(n_nodes: int) -> Data:
    return Data(x=torch.randn(n_nodes, 3), edge_index=torch.randint(n_nodes, (2, 3 * n_nodes)))


class NodeClassifier(Classifier):
    def __init__(self) -> None:
        super().__init__()
        self.net = GCN(3, 8, num_layers=2, out_channels=2)

    def forward(self, graph: Any) -> torch.Tensor:
        return self.net(graph.x, graph.edge_index)

    def loss(self, graph: Any) -> torch.Tensor:
        return F.cross_entropy(self(graph)[graph.labelled], graph.y[graph.labelled])

    def validation_step(self, graph: Any, batch_idx: int) -> None:
        self.log("val_loss", self.loss(graph), batch_size=graph.num_graphs)

    def predict_step(self, graph: Any, batch_idx: int) -> torch.Tensor:
        return self(graph)


class GraphClassifier(NodeClassifier):
    def forward(self, graphs: Any) -> torch.Tensor:
        return global_mean_pool(super().forward(graphs), graphs.batch)

    def loss(self, graphs: Any) -> torch.Tensor:
        return F.cross_entropy(self(graphs), graphs.y)


def graphs(make_callback: MakeCallback) -> Fitted:
    rows = [random_graph(4 + number % 5) for number in range(40)]
    for graph in rows:
        graph.y = (graph.x.mean() > 0).long().reshape(1)
    training, held_out = DataLoader(rows[:32], 8, shuffle=True), DataLoader(rows[32:], 4)
    return fit_and_predict(make_callback(link="softmax"), GraphClassifier, training, held_out)


def nodes(make_callback: MakeCallback) -> Fitted:
    graph = random_graph(40)
    graph.y = (graph.x.sum(1) > 0).long()
    labelled = torch.arange(0, 40, 2)

    def with_labels_on(chosen: torch.Tensor) -> DataLoader:
        return DataLoader([Data(**graph.to_dict(), labelled=chosen)])

    callback = make_callback(
        link="softmax",
        make_loader=lambda rows: with_labels_on(labelled[rows]),
        n_rows=len(labelled),
    )
    training, held_out = with_labels_on(labelled), with_labels_on(labelled + 1)
    return fit_and_predict(callback, NodeClassifier, training, held_out)


MODELS = {"graphs": graphs, "nodes": nodes}
