"""Tables as people save them, read into frames for the estimators. Imports no torch.

A file becomes rows of text (`source`), `learning` decides what each column is and records that in
a `Schema`, and `applying` reads later files by that schema. What a column holds is decided by
`tabular.reading`, as it is for the estimators.
"""
