import pickle

import numpy as np
import pytest

from tests.groups.people import UPPER, chain, draw, partial_correlations
from torchmgm import Trials

pytest.importorskip("sklearn")
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from torchmgm.sklearn import GraphFeatures

X, Y = np.concatenate([draw(0, 6, length=200), draw(1, 6, chain(0.6), 200)]), np.arange(12) // 6


def test_features_are_each_samples_partial_correlations():
    found = GraphFeatures(whiten=False).fit_transform(X)
    np.testing.assert_allclose(found, [partial_correlations(x)[UPPER] for x in X], atol=0.04)


def test_it_classifies_in_a_pipeline_from_recordings_of_any_length():
    model = make_pipeline(GraphFeatures(), LogisticRegression(C=100))
    assert cross_val_score(model, [x[:, index:] for index, x in enumerate(X)], Y, cv=2).mean() == 1


def test_held_out_samples_teach_it_nothing():
    x = draw(2, 6, chain(nodes=30), 40)
    model = GraphFeatures().fit(x[:3])
    before = pickle.dumps(model)
    assert model.shrinkage_ > 0
    np.testing.assert_array_equal(model.transform([x[3], x[4, :, :20]])[:1], model.transform(x[3:4]))
    np.testing.assert_array_equal(pickle.loads(before).transform(x[:3]), GraphFeatures().fit_transform(x[:3]))
    assert pickle.dumps(model) == before


def test_rows_are_matched_and_features_named():
    rows = list("uvwxyz")
    model = GraphFeatures(shrinkage=0.1).set_output(transform="pandas")
    table = model.fit_transform(Trials(X[:2], [rows]))
    assert list(table)[:2] == ["u–v", "u–w"]
    np.testing.assert_allclose(model.transform(Trials(X[:2, ::-1], [rows[::-1]])), table)
    with pytest.raises(ValueError, match="lacks z"):
        model.transform(Trials(X[:2, :5], [rows[:5]]))
    with pytest.raises(NotFittedError):
        GraphFeatures().transform(X)


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_valid_tag_types",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
        "check_transformers_unfitted",
    ],
)
def test_scikit_learns_checks_that_fit_no_table(check):
    getattr(estimator_checks, check)("GraphFeatures", GraphFeatures())
