import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from cheap_ensemble.head import Prediction


def random_prediction(shape=(6,), sizes=(2, 4, 3), seed=0, factor=1.0, **options):
    rng = np.random.default_rng(seed)
    original, resamples = (factor * rng.normal(size=(*s, *shape)) for s in (sizes[:1], sizes[1:]))
    return Prediction(original, resamples, **options)


def test_intervals_match_a_hand_computation():
    # p = 2, m = (1, 5), and rho = 1/sqrt(2) widens I_M.
    prediction = Prediction([[2]], [[[0], [2]], [[4], [6]]], scale=1.5)
    assert prediction.standard_error("I_O").item() == pytest.approx(1.5 * math.sqrt(5))
    assert prediction.interval().high.item() == pytest.approx(2 + 4.30265 * 1.5 * 5**0.5, 1e-4)
    low, high = prediction.interval("I_M", 0.9, "greater")
    assert low.item() == pytest.approx(2 - 2**0.5 * 3.07768 * 1.5 * 8**0.5, 1e-4)
    assert high.item() == math.inf


@pytest.mark.parametrize(
    ("original", "resamples", "options", "message"),
    [
        ([[1.0]], [[[1.0, 2.0]]], {}, r"got \(1, 1\) and \(1, 1, 2\)"),
        (np.ones((1, 0)), np.ones((1, 1, 0)), {}, "empty"),
        ([[1.0]], [[[1.0]], [[np.nan]]], {}, r"resamples\[1\]\[0\] gave NaN"),
        ([[1.0]], [[[1.0]]], {"scale": 0}, "scale"),
        ([[1.0]], [[[1.0]]], {"link": "logit"}, "link must be one of"),
        ([[[1.0]]], [[[[1.0]]]], {"link": "softmax"}, "sigmoid"),
        ([[0.5]], [[[1.5]]], {"link": "probability"}, r"\[0, 1\]"),
    ],
)
def test_bad_outputs_are_refused(original, resamples, options, message):
    with pytest.raises(ValueError, match=message):
        Prediction(original, resamples, **options)


def test_a_level_in_percent_is_refused():
    with pytest.raises(ValueError, match="pass 0.95"):
        random_prediction().interval(confidence_level=95)


@pytest.mark.parametrize("link", ["softmax", "sigmoid", "probability"])
@pytest.mark.parametrize("options", [{}, {"probability_scale": "logit"}])
def test_probability_intervals_are_formed_on_a_transform_of_the_mean(link, options):
    logits = random_prediction((5, 3))
    squash = special.expit if link == "sigmoid" else lambda z: special.softmax(z, axis=-1)
    original, resamples = squash(logits.original.numpy()), squash(logits.resamples.numpy())
    given = (original, resamples) if link == "probability" else (logits.original, logits.resamples)
    prediction = Prediction(*given, link=link, **options)

    def there(p):
        return special.logit(p) if options else np.arcsinh(special.logit(p) / 2)

    def back(x):
        return special.expit(x if options else 2 * np.sinh(x))

    centre = there(original.mean(0))
    error = np.sqrt(((there(resamples.mean(1)) - centre) ** 2).mean(0))
    half = stats.t.ppf(0.975, 4) * error
    np.testing.assert_allclose(prediction.point, original.mean(0))
    np.testing.assert_allclose(prediction.interval(), back([centre - half, centre + half]))


def test_saturated_logits_keep_their_spread():
    original = torch.tensor([[[0.0, 200.0]]])
    resamples = torch.tensor([[[[0.0, 197.0]]], [[[0.0, 203.0]]]])
    errors = Prediction(
        original, resamples, link="softmax", probability_scale="logit"
    ).standard_error()
    assert errors.tolist() == [pytest.approx([3, 3])]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.sampled_from(["softmax", "sigmoid", "probability"]),
    st.sampled_from([0.0, 1e-4, 1.0, 30.0, 1e4]),
    st.sampled_from(["two-sided", "less", "greater"]),
    st.integers(0, 100),
)
def test_probability_intervals_hold_the_point_inside_0_and_1(link, factor, alternative, seed):
    logits = random_prediction((8, 3), seed=seed, factor=factor)
    outputs = logits.original.float(), logits.resamples.float()
    if link == "probability":
        outputs = [values.softmax(-1) for values in outputs]
    prediction = Prediction(*outputs, link=link)
    low, high = prediction.interval(alternative=alternative)
    assert ((low >= 0) & (low <= prediction.point) & (prediction.point <= high) & (high <= 1)).all()
    assert all(part.isfinite().all() for part in prediction.variance_split())


@pytest.mark.parametrize(("n_members", "per_resample", "most"), [(2, 2, 0.93), (1, 4, 1.0)])
def test_the_region_covers_correlated_points(n_members, per_resample, most):
    rng, repetitions = np.random.default_rng(0), 1000
    mixing = np.array([[1.0, 0.9, 0.5], [0.0, 0.4, 0.2], [0.0, 0.0, 0.1]])
    hits = 0
    for _ in range(repetitions):
        sample = rng.normal(size=3) @ mixing
        resampled = sample + rng.normal(size=(6, 1, 3)) @ mixing
        original = sample + rng.normal(size=(n_members, 3))
        resamples = resampled + rng.normal(size=(6, per_resample, 3))
        hits += Prediction(original, resamples).region(0.9).contains(np.zeros(3))
    # Exact when R0 = R, and conservative otherwise; three standard errors are 0.03.
    assert 0.87 <= hits / repetitions <= most


def test_the_region_of_one_point_is_i_m_and_too_many_points_are_refused():
    prediction = random_prediction()
    region, (_, high) = prediction[2].region(), prediction[2].interval("I_M")
    edge = region.center + np.sqrt(region.threshold * region.covariance[0])
    assert edge == pytest.approx(high.numpy())
    with pytest.raises(ValueError, match="at least 7 resamples"):
        prediction.region()


def test_a_function_is_applied_to_group_means_not_members():
    # Means 2 and (1, 5) square to 4 and (1, 25); rho = 1/sqrt(2) must survive.
    squared = Prediction([[2.0]], [[[0.0], [2.0]], [[4.0], [6.0]]]).apply(
        lambda p: p[0].item() ** 2
    )
    assert squared.point.item() == 4
    assert squared.standard_error().item() == pytest.approx(15)
    assert squared.interval("I_M").high.item() == pytest.approx(4 + 12.7062 * 24, 1e-4)
    assert len(squared.to_frame()) == 1
    assert squared.summary().advice == "resamples"


def test_a_function_of_a_classifier_sees_probabilities():
    total = random_prediction((4, 3), link="softmax").apply(lambda p: p.sum(-1))
    np.testing.assert_allclose(total.interval(), np.ones((2, 4)))


@pytest.mark.parametrize(
    ("function", "message"), [(lambda p: p / 0, "NaN"), (lambda p: p[p > 0], "one shape")]
)
def test_a_misbehaving_function_is_reported(function, message):
    with pytest.raises(ValueError, match=message):
        random_prediction((30,)).apply(function)


@pytest.mark.parametrize("rows", [slice(1, 4), [4, 0], np.arange(6) > 3, torch.tensor([-1])])
def test_rows_can_be_selected(rows):
    prediction = random_prediction((6, 2), link="softmax", scale=2.0)
    torch.testing.assert_close(prediction[rows].interval().low, prediction.interval().low[rows])


def test_only_parts_of_one_ensemble_are_joined():
    prediction = random_prediction()
    assert torch.equal(Prediction.cat(prediction).resamples, prediction.resamples)
    with pytest.raises(ValueError, match="one ensemble"):
        Prediction.cat([prediction, random_prediction(scale=2.0)])


def test_the_frame_has_a_row_a_case_and_columns_for_each_output():
    names = ["prediction", "i_o_low", "i_o_high", "i_m_low", "i_m_high"]
    assert list(random_prediction((6, 1)).to_frame()) == names
    assert list(random_prediction(sizes=(2, 1, 2)).to_frame()) == names[:3]
    prediction = random_prediction((6, 2))
    frame = prediction.to_frame(0.8)
    assert frame.shape == (6, 10)
    np.testing.assert_array_equal(frame["i_m_low_1"], prediction.interval("I_M", 0.8).low[:, 1])
