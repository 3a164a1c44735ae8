# The paper's set-up:  python scripts/boston.py --config configs/boston-paper.yaml
# From the paper: 1024 hidden units, N(0, 1) weights, Adam, an L2 penalty, R0 = R = 5, all 13 columns.
# It gives no learning rate, penalty, batch size, epoch count or scaling: those are ours. Weights this
# large are slow to be forgotten: even after these epochs, seed noise is most of the interval.

drop: []
hidden: [1024]
initial_std: 1.0
standardize_target: false
learning_rate: 0.03
weight_decay: 0.03
batch_size: 512
epochs: 1000
n_members: 5
n_resamples: 10
