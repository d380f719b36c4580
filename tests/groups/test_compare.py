import numpy as np
import pandas as pd
import pytest
import torch

import torchmgm
from tests.groups.people import UPPER, chain, draw, edges, partial_correlations
from torchmgm import DataWarning, Difference, Trials

A, B = draw(0, 10), draw(1, 10, chain(0.35))
PLAIN = {"whiten": False, "permutations": 499}


def compare(a, b, **options):
    return torchmgm.compare(a, b, **PLAIN | options)


def named(x, prefix):
    return {f"{prefix}{index}": each for index, each in enumerate(x)}


@pytest.fixture(scope="module")
def difference():
    return compare(list(A), list(B))


def test_two_groups_differ_in_the_weakened_edge(difference):
    expected = np.mean([*map(partial_correlations, A)], 0) - np.mean([*map(partial_correlations, B)], 0)
    np.testing.assert_allclose(difference.effect()[UPPER], expected[UPPER], atol=0.01)
    low, high = difference.interval()
    assert edges(difference) == {(1, 2)}
    assert low[1, 2] < 0.35 < high[1, 2] < difference.interval(level=0.999)[1][1, 2]
    assert difference.overall_pvalue() < 0.01
    assert (difference.unit, difference.counts) == ("subject", (10, 10))
    assert "10 against 10 subjects" in repr(difference)


def test_it_is_saved_whole(difference, tmp_path):
    difference.save(tmp_path / "d.npz")
    loaded = Difference.load(tmp_path / "d.npz")
    assert list(loaded.graph().edges(data=True)) == list(difference.graph().edges(data=True))
    assert repr(loaded) == repr(difference)
    with pytest.raises(ValueError, match="holds a difference"):
        torchmgm.GroupResult.load(tmp_path / "d.npz")


def test_fitted_groups_are_compared_by_their_own_estimates(difference):
    groups = [torchmgm.fit_group(list(x), whiten=False, latent=0) for x in (A, B)]
    torch.testing.assert_close(torchmgm.compare(*groups, permutations=499).effect(), difference.effect())
    with pytest.raises(ValueError, match="already fitted"):
        torchmgm.compare(*groups, scale="rank")


def test_subjects_pair_by_name_and_rows_line_up_by_name():
    rows = list("uvwxyz")
    a = Trials(A, [rows], subjects=list("abcdefghij"))
    b = Trials(B[::-1, ::-1], [rows[::-1]], subjects=list("jihgfedcba"))
    found = compare(a, b, paired=True, correction="max")
    assert edges(found) == {("v", "w")}
    torch.testing.assert_close(found.interval(), compare(list(A), list(B), paired=True).interval())
    with pytest.warns(DataWarning, match="pass paired=True"):
        compare(a, b)


def test_a_covariate_that_explains_the_difference_removes_it_however_it_is_given():
    age = np.concatenate([np.linspace(0, 0.5, 10), np.linspace(0.35, 0.85, 10)])
    people = [draw(seed, 1, chain(0.7 * each), 300)[0] for seed, each in enumerate(age)]
    a, b = named(people[:10], "a"), named(people[10:], "b")
    table = pd.DataFrame({"age": age, "site": ["x", "y"] * 10}, [*a, *b])
    assert edges(compare(a, b)) == {(1, 2)}
    expected = compare(a, b, covariates=table)
    assert not edges(expected)
    numbers = np.column_stack([age, np.arange(20) % 2])
    for form in (
        table[::-1].reset_index(),
        table.to_dict("list"),
        table.to_dict("index"),
        (numbers[:10], numbers[10:]),
    ):
        torch.testing.assert_close(compare(a, b, covariates=form).effect(), expected.effect())


def test_a_difference_in_length_is_no_difference():
    x = draw(2, 20, chain(nodes=25), 200)
    with pytest.warns(DataWarning, match="cut to match"):
        found = compare(list(x[:10]), list(x[10:, :, :30]))
    assert not edges(found)
    assert "shrunk by a ridge" in repr(found)
    torch.testing.assert_close(found.effect(), compare(list(x[:10, :, :30]), list(x[10:, :, :30])).effect())


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
def test_an_average_reference_does_not_hide_the_edge():
    a, b = (draw(seed, 10, chain(weakened, 20), 200) for seed, weakened in enumerate((0, 0.35)))
    assert edges(compare(*(list(x - x.mean(1, keepdims=True)) for x in (a, b)), correction="max")) == {(1, 2)}


def test_two_bridged_channels_are_an_edge_and_no_lost_direction():
    x = draw(8, 20, chain(nodes=10), 400)
    x[:, 9] = x[:, 8] + np.repeat([0.05, 0.5], 10)[:, None] * draw(9, 20, length=400)[:, 0]
    found = compare(list(x[:10]), list(x[10:]))
    expected = np.mean([*map(partial_correlations, x[:10])], 0) - np.mean([*map(partial_correlations, x[10:])], 0)
    np.testing.assert_allclose(found.effect(), expected, atol=0.01)


def test_one_subjects_trials():
    found = compare(draw(3, 15, length=60), draw(4, 35, chain(0.35), 60), modes=("row", "col"))
    assert (found.unit, edges(found), edges(found, "col")) == ("trial", {(1, 2)}, set())
    assert found.effect()[1, 2] == pytest.approx(0.35, abs=0.06)


def test_an_evoked_response_or_a_louder_channel_is_no_difference():
    a, b = draw(5, 10, length=60), draw(6, 30, length=60)
    a += 3 * np.sin(np.arange(60) / 4)
    a[:, 3] *= 3
    assert compare(a, b).overall_pvalue() > 0.05


def test_subjects_that_were_pooled_without_their_names_are_noticed():
    mixings = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(8, 1, 6, 6))
    pooled = (mixings @ draw(7, 64).reshape(8, 8, 6, -1)).reshape(64, 6, -1)
    with pytest.raises(ValueError, match="several subjects or sessions are pooled"):
        compare(pooled[:32], pooled[32:])


@pytest.mark.parametrize(
    ("a", "b", "options", "cause"),
    [
        (list(A[:3]), list(B[:3]), {}, "only 10 ways"),
        (list(A[:5]), list(B[:5]), {"paired": True}, "only 16 ways"),
        (A[:1], B[:1], {}, "cut both into trials"),
        (list(A), list(B), {"permutations": 10}, "at least 19"),
        (list(A), list(B[:9]), {"paired": True}, "have 10 and 9"),
        (named(A, "s"), named(B, "t"), {"paired": True}, "only one of a and b has s0"),
        (list(A), list(B[:, :5]), {}, "b's subject 0: its row nodes differ.*lacks 5"),
        (A, B[:, :5], {}, "b: its row nodes differ"),
        (Trials(A, subjects=[0, 1] * 5), B, {}, "b holds trials that are pooled"),
        (Trials(A, subjects=["x"] * 10), Trials(B, subjects=["y"] * 10), {}, "subject x, and b of subject y"),
        (list(A), list(B), {"covariates": np.arange(20) < 10}, "alone tell a from b"),
        (list(A), list(B), {"covariates": np.arange(19)}, "19 rows for 20"),
        (list(A), list(B), {"covariates": {"age": ["?", *range(19)]}}, "'age' has no number for 0"),
        (named(A, "s"), named(B, "t"), {"covariates": pd.Series(1, [*named(A, "s")])}, "no row for t0"),
        (list(A), list(B), {"threshold": 2}, "is for correction='nbs'"),
        (list(A), list(B), {"correction": "holm"}, "must be one of"),
        (list(A), list(B), {"lam": 0.1}, "takes no lam="),
    ],
)
def test_errors_name_their_cause(a, b, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        compare(a, b, **options)


def test_netsim_21_differs_in_its_one_edge(data_dir):
    x = np.load(data_dir / "netsim" / "sim21.npz")["x"]
    assert edges(torchmgm.compare(list(x[:25]), list(x[25:]))) == {(1, 2)}


@pytest.mark.filterwarnings("ignore:.*nodes are few")
def test_an_average_reference_does_not_spread_a_difference():
    sides = draw(3, 12, chain(nodes=20), 1000), draw(4, 12, chain(0.4, nodes=20), 1000)
    assert edges(compare(*(list(x - x.mean(1, keepdims=True)) for x in sides))) == {(1, 2)}


def test_identifiers_match_without_their_zeros_and_doubtful_rows_are_not_taken_silently():
    a, b = ({f"{2 * index + start:03}": each for index, each in enumerate(x)} for start, x in enumerate((A, B)))
    table = pd.DataFrame({"id": range(20), "age": np.random.default_rng(0).normal(size=20)})
    expected = compare(a, b, covariates=(table.age.to_numpy()[0::2], table.age.to_numpy()[1::2])).effect()
    for form in (table, table.set_index("id")):
        torch.testing.assert_close(compare(a, b, covariates=form).effect(), expected)
    with pytest.raises(ValueError, match="by the subjects' numbers or in their order"):
        compare(a, b, covariates=table[["age"]])


def test_a_channel_that_is_flat_on_one_side_is_named():
    flat = np.array(A)
    flat[:, 3] = 0
    with pytest.raises(ValueError, match="row 3 is flat in only one"):
        compare(flat, np.array(B))
