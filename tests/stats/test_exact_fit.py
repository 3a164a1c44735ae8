import pytest

from cheap_ensemble.head._exact_fit import fit_every_row


@pytest.mark.parametrize(
    ("losses", "classifies", "expected"),
    [
        ([1.0, 1e-5, 5e-3], False, True),
        ([1e6, 10.0], False, True),
        ([0.7, 0.004], False, False),  # a table with little noise
        ([1e-4, 5e-5], False, False),  # small units
        ([1.0, 0.0, -0.5], False, False),  # a log likelihood has no floor
        ([2.0, 0.06], True, True),
        ([2.0, 0.06], False, False),
        ([2.0, 0.15], True, False),
        ([0.2, 0.05], True, False),  # a rare class
        ([0.0], True, False),
        ([], True, False),
    ],
)
def test_the_verdict_on_one_curve(losses, classifies, expected):
    assert fit_every_row([losses], classifies) is expected


def test_most_members_must_agree():
    exact, rough = [1.0, 0.0], [1.0, 0.5]
    assert fit_every_row([exact, exact, rough], False)
    assert not fit_every_row([exact, rough], False)
