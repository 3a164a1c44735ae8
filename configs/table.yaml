# Options for `cheap-ensemble fit train.csv --target price --out model/ --config configs/table.yaml`.
# Any option of `cheap-ensemble fit --help` can stand here; one that is typed wins.

seed: 0
n_members: 5 # R0, the networks behind the prediction
n_resamples: 10 # B; more resamples give narrower, steadier intervals
members_per_resample: 5 # R
test_fraction: 0.2 # held out from a second ensemble, to measure the error

# target: [price, rent] # quote names that YAML would take for something else: "2024", "no"
# ignore: [comment]
# categorical: [postcode]
# missing: [-999]
# group: building # draw whole groups where rows are not independent
# calibration_fraction: 0.2 # for predict --observation-range
# hidden_layer_sizes: [64, 64]
