import warnings

import numpy as np
import pandas as pd
import pytest

from cheap_ensemble import stats

pytestmark = pytest.mark.filterwarnings("error")

_rng = np.random.default_rng(0)
SHOP = _rng.permutation(np.arange(120) % 3)
SALES = 10 * SHOP + _rng.normal(size=120)
TABLE = pd.DataFrame({"shop": np.array(list("pqr"))[SHOP], "code": SHOP, "sales": SALES})
FIRST_SEEN = pd.unique(SHOP)


def values(data, statistic, **options):
    result = stats.cheap_bootstrap((data,), statistic, n_resamples=12, rng=0, **options)
    return result.bootstrap_distribution


def by_row_number(statistic):
    """The same resamples, with no label to go wrong."""
    return values(np.arange(120), lambda rows: statistic(SHOP[rows], SALES[rows]))


MEANS = by_row_number(lambda shop, sales: [sales[shop == s].mean() for s in range(3)])


@pytest.fixture
def pl():
    return pytest.importorskip("polars")


def test_series_and_frames_are_matched_by_label():
    def means(t):
        return t.groupby("shop", sort=False).sales.mean()

    np.testing.assert_allclose(values(TABLE, means), MEANS[FIRST_SEEN])
    gaps = values(TABLE, lambda t: means(t).apply(lambda mean: 2 * mean - means(t)))
    np.testing.assert_allclose(gaps, 2 * MEANS[FIRST_SEEN, None] - MEANS[FIRST_SEEN])


def test_a_missing_value_is_a_label_like_any_other():
    table = TABLE.assign(code=TABLE.code.where(SHOP > 0))
    found = values(table, lambda t: t.groupby("code", sort=False, dropna=False).sales.mean())
    np.testing.assert_allclose(found, MEANS[FIRST_SEEN])


def test_noisy_runs_are_matched_by_label_and_keep_their_random_numbers():
    def labelled(t, rng):
        return t.loc[t.index[t.sales > -1]].groupby("shop", sort=False).sales.mean() + rng.normal()

    def plain(rows, rng):
        rows = rows[SALES[rows] > -1]
        order = pd.unique(SHOP[SALES > -1])
        return np.array([SALES[rows][SHOP[rows] == s].mean() for s in order]) + rng.normal()

    found = stats.nested_bootstrap((TABLE,), labelled, n_runs=2, rng=0)
    expected = stats.nested_bootstrap((np.arange(120),), plain, n_runs=2, rng=0)
    np.testing.assert_allclose(found.original, expected.original)
    np.testing.assert_allclose(found.resamples, expected.resamples)


def test_a_label_that_a_resample_lacks_is_named_and_the_remedy_works():
    table = TABLE.assign(shop=["rare", *TABLE.shop[1:]])
    with pytest.raises(ValueError, match=r"label 'rare' on resample \d+.*Stratified"):
        values(table, lambda t: t.groupby("shop").sales.mean())
    with pytest.warns(RuntimeWarning, match="constant"):
        scheme = stats.Stratified(table.shop)
        assert len(values(table, lambda t: t.groupby("shop").sales.mean(), resampling=scheme)) == 4


def test_values_with_new_labels_each_time_are_matched_by_position_with_a_warning():
    with pytest.warns(RuntimeWarning, match="lacks the label.*by position"):
        found = values(TABLE, lambda t: t.sales.nlargest(2))
    np.testing.assert_allclose(found, by_row_number(lambda _, sales: np.sort(sales)[:-3:-1]))


@pytest.mark.parametrize(
    "index", [range(120), [f"row {n}" for n in range(120)], pd.date_range("2020", periods=120)]
)
def test_loc_counts_a_repeated_row_as_often_as_it_was_drawn(index):
    found = values(TABLE.set_axis(index), lambda t: t.loc[t.index[t.code == 1], "sales"].mean())
    np.testing.assert_allclose(found, MEANS[1])


@pytest.mark.parametrize(
    "statistic",
    [
        lambda t: SALES[t.index].mean(),
        lambda t: TABLE.sales.loc[t.index].mean(),
        lambda t: np.polyfit(t.index, t.sales, 1)[0],
    ],
)
def test_a_statistic_that_reads_the_index_keeps_it_and_is_warned(statistic):
    with pytest.warns(RuntimeWarning, match="repeat its labels"):
        found = values(TABLE, statistic)
    np.testing.assert_allclose(found, values(np.arange(120), lambda r: statistic(TABLE.iloc[r])))
    values(TABLE, statistic, resampling=stats.Subsample())


def test_polars_frames_reach_the_statistic_as_frames(pl):
    frame = pl.DataFrame(TABLE.to_dict("list"))
    for data in (frame, frame.lazy()):
        found = values(data, lambda t: t.filter(pl.col("shop") == "q")["sales"].mean())
        np.testing.assert_allclose(found, MEANS[1])


@pytest.mark.parametrize("key", ["shop", "code"])
def test_the_keys_of_a_polars_result_are_its_labels(pl, key):
    frame = pl.DataFrame(TABLE.to_dict("list"))
    found = values(frame, lambda t: t.group_by(key, maintain_order=True).agg(pl.mean("sales")))
    np.testing.assert_allclose(found[:, 0], MEANS[FIRST_SEEN])


def test_float_keys_in_changing_order_are_refused(pl):
    frame = pl.DataFrame({"code": SHOP / 2, "sales": SALES})
    with pytest.raises(ValueError, match="another order.*sort them by 'code'"):
        values(frame, lambda t: t.group_by("code", maintain_order=True).mean())


def test_statistics_written_for_arrays_still_take_polars_data(pl):
    series, frame = pl.Series(SALES), pl.DataFrame({"a": SALES, "b": SALES})
    variances = by_row_number(lambda _, sales: sales.var())
    for data, statistic in (
        (series, np.var),
        (series, lambda x: x.var()),
        (series, lambda x: x.alias("only Polars has this").var(ddof=0)),
        (frame, lambda x: x.T[0].var()),
    ):
        np.testing.assert_allclose(values(data, statistic), variances)


@pytest.mark.parametrize("container", [tuple, list])
def test_each_part_of_a_tuple_or_list_is_matched_by_its_labels(container):
    def parts(t):
        means = t.groupby("shop", sort=False).sales.mean()
        return container([means, 2 * means.sort_index(), [means.sum()] * 3])

    expected = [MEANS[FIRST_SEEN], 2 * MEANS, [MEANS.sum(0)] * 3]
    np.testing.assert_allclose(values(TABLE, parts), expected)


@pytest.mark.parametrize("keys", ["shop", ["shop", "name"]])
def test_leading_words_of_a_pandas_frame_are_its_labels(keys):
    table = TABLE.assign(name=TABLE.shop.str.upper())
    found = values(table, lambda t: t.groupby(keys, sort=False, as_index=False).sales.mean())
    np.testing.assert_allclose(found, MEANS[FIRST_SEEN, None])


@pytest.mark.parametrize("step", [1, 0.5])
def test_numeric_keys_of_a_pandas_frame_order_it_and_stay_in_the_result(step):
    table = TABLE.assign(code=step * SHOP)
    with pytest.warns(RuntimeWarning, match="constant .* in 3 of its 6"):
        found = values(table, lambda t: t.groupby("code", sort=False).sales.mean().reset_index())
    np.testing.assert_allclose(found[:, 0].T, [step * FIRST_SEEN] * 12)
    np.testing.assert_allclose(found[:, 1], MEANS[FIRST_SEEN])


def test_keys_that_the_data_does_not_have_are_not_reordered_in_silence():
    def means(t):
        return t.groupby(t.code + 7, sort=False).sales.mean().reset_index()

    with pytest.warns(RuntimeWarning, match="'code' in another order.*by position"):
        assert values(TABLE, means).shape == (3, 2, 12)


def test_leading_counts_are_values(pl):
    def polars(t):
        return t.group_by("shop").agg(pl.len(), pl.mean("sales")).sort("shop").drop("shop")

    def pandas(t):
        return t.groupby("shop").sales.agg(["size", "mean"]).reset_index(drop=True)

    table = TABLE[(SHOP > 0) | (TABLE.index > 5)].drop(TABLE.index[SHOP == 1][:1])
    expected = values(table, lambda t: pandas(t).to_numpy())
    assert len(set(pandas(table)["size"])) == 3
    np.testing.assert_allclose(values(pl.DataFrame(table.to_dict("list")), polars), expected)
    np.testing.assert_allclose(values(table, pandas), expected)


def test_a_polars_frame_made_from_arrays_keeps_its_shape(pl):
    def means(rows):
        frame = pl.DataFrame({"code": SHOP[rows], "sales": SALES[rows]})
        return frame.group_by("code").mean().sort("code")

    with pytest.warns(RuntimeWarning, match="constant"):
        np.testing.assert_allclose(values(np.arange(120), means)[:, 1], MEANS)


def test_a_polars_series_in_changing_order_is_reported(pl):
    def means(t, rng=None):
        return t.group_by("shop", maintain_order=True).agg(pl.mean("sales"))["sales"]

    frame = pl.DataFrame(TABLE.to_dict("list"))
    with pytest.warns(RuntimeWarning, match="has no labels and comes in another order"):
        values(frame, means)
    with pytest.warns(RuntimeWarning, match="has no labels and comes in another order"):
        stats.nested_bootstrap((frame,), means, n_runs=2, rng=0)
    np.testing.assert_allclose(values(frame, lambda t: means(t.sort("shop"))), MEANS)
    # Groups with like means change rank by chance, which is no change of order.
    values(frame.with_columns(sales=SALES - 10 * SHOP), lambda t: means(t.sort("shop")))


def test_numbers_that_only_look_like_keys_are_matched_by_position_or_warn():
    def top_two(table):
        return table.nlargest(2, "noise")[["code", "noise"]].reset_index(drop=True)

    for seed in range(8):
        table = TABLE.assign(noise=np.random.default_rng(seed).normal(size=len(TABLE)))
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = values(table, top_two)
        assert caught or np.array_equal(found, values(table, lambda t: top_two(t).to_numpy()))
