"""A routine that is handed its network and its optimiser, under the project's own Trainer."""

import torch
from torch import nn
from torch_uncertainty import TUTrainer
from torch_uncertainty.routines import ClassificationRoutine

from ecosystem.common import QUIET, Fitted, MakeCallback, loaders


def make_model() -> ClassificationRoutine:
    net = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 3))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    return ClassificationRoutine(net, 3, nn.CrossEntropyLoss(), optim_recipe=optimizer)


def classification(make_callback: MakeCallback) -> Fitted:
    X = torch.randn(48, 4)
    callback, model = make_callback(make_model, link="softmax"), make_model()
    TUTrainer(max_epochs=2, callbacks=[callback], **QUIET).fit(
        model, *loaders(X, X[:, :3].argmax(1))
    )
    with torch.no_grad():
        own = model.eval()(X[-8:])
    return Fitted(callback, own, lambda ensemble: ensemble.predict(X[-8:]), make_model)


MODELS = {"classification": classification}
