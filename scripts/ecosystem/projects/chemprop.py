"""A message-passing network on molecules."""

import numpy as np
from chemprop import data, models, nn

from ecosystem.common import Fitted, MakeCallback, fit_and_predict


def mpnn(make_callback: MakeCallback) -> Fitted:
    smiles = ["C" * length + end for length in range(1, 9) for end in ("", "O", "N", "Cl", "=O")]
    points = [data.MoleculeDatapoint.from_smi(s, np.array([len(s) + s.count("O")])) for s in smiles]
    training, held_out = data.MoleculeDataset(points[:32]), data.MoleculeDataset(points[32:])
    scaler = training.normalize_targets()
    held_out.normalize_targets(scaler)

    def make_model() -> models.MPNN:
        unscale = nn.UnscaleTransform.from_standard_scaler(scaler)
        head = nn.RegressionFFN(input_dim=16, hidden_dim=16, output_transform=unscale)
        return models.MPNN(nn.BondMessagePassing(d_h=16), nn.MeanAggregation(), head, True)

    return fit_and_predict(
        make_callback(make_model),
        make_model,
        data.build_dataloader(training, batch_size=8, seed=0),
        data.build_dataloader(held_out, batch_size=4, shuffle=False),
    )


MODELS = {"MPNN": mpnn}
