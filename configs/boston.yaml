# A practical recipe for Boston housing:  python scripts/boston.py --config configs/boston.yaml

# Column B is built on a racist assumption about what sets house prices, so it is left out.
drop: [B]
hidden: [64, 64]
standardize_target: true
learning_rate: 0.003
weight_decay: 0.001
batch_size: 64
epochs: 200
n_members: 5
n_resamples: 10
