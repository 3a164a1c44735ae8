"""The numerical studies of Lam (2022), arXiv:2202.00090; `paper/` holds the figures it reports."""
