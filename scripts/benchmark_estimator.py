"""Times a default regressor's fit on Friedman 1. PYTHONPATH can point it at another checkout."""

import argparse
import time

from sklearn.datasets import make_friedman1

from cheap_ensemble.tabular import CheapEnsembleRegressor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1000, 8000])
    options = parser.parse_args()
    CheapEnsembleRegressor(1, 1, max_epochs=1, early_stopping=False).fit([[0], [1]], [0, 1])
    for n_rows in options.rows:
        X, y = make_friedman1(n_rows, noise=1.0, random_state=0)
        start = time.perf_counter()
        model = CheapEnsembleRegressor(random_state=0).fit(X, y)
        seconds, network = time.perf_counter() - start, getattr(model, "network_", "plain")
        print(f"{n_rows:,} rows: {seconds:.2f} s, {model.n_epochs_} epochs, {network}")


if __name__ == "__main__":
    main()
