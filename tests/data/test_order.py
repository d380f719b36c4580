"""The columns of a long table come in the order of time, however it is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchmgm import DataWarning, load

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(2, 2, 3))


def table(times):
    index = pd.MultiIndex.from_product([[1, 2], ["Cz", "Fz"], times], names=["trial", "channel", "time"])
    return pd.Series(X.ravel(), index, name="value").reset_index()


@pytest.mark.parametrize(
    "times",
    [
        ("30/01/2024", "02/02/2024", "15/02/2024"),
        ("12/30/23", "1/2/24", "1/15/24"),
        ("30.12.2023 09:00", "30.12.2023 10:00", "01.01.2024 08:00"),
        ("2023-12-30", "2024-01-02T08:00", "2024-01-02 09:30:00"),
        ("9 March 2024", "10 March 2024", "1 April 2024"),
        ("Dec-23", "Jan-24", "Feb-24"),
        ("February", "April", "sept"),
        ("Mon", "Thu", "Fri"),
        ("9:30", "10:00", "13:15"),
        ("11:30 AM", "12:15 PM", "1:00 PM"),
        ("11 AM", "12 PM", "1 PM"),
        ("500 ms", "1 s", "1.5 s"),
        ("0", "30 min", "2h"),
        ("day 3", "week 1", "month 1"),
        ("−200 ms", "−100 ms", "50 ms"),
        ("−2", "−1", "0,5"),
        ("t-20", "t-10", "t5"),
        ("visit-1", "visit-2", "visit-10"),
        ("500 Hz", "1 kHz", "2 kHz"),
        tuple(pd.to_timedelta([-200, 0, 1500], unit="ms")),
    ],
    ids=lambda times: str(times[0]),
)
def test_written_times_are_sorted_as_times(times):
    assert_array_equal(load(table(times).sample(frac=1, random_state=1)).data, X)


@pytest.mark.parametrize("times", [("Nov", "Dec", "Jan"), ("23:00", "23:30", "00:00")])
def test_a_cycle_may_start_anywhere(times):
    assert load(table(times)).names[1] == times


@pytest.mark.parametrize("times", [("pre", "during", "post"), ("01/02/2024", "02/01/2024", "03/01/2024")])
def test_an_order_that_cannot_be_known_is_the_files(times):
    with pytest.warns(DataWarning, match="cannot tell the order"):
        assert load(table(times)).names[1] == times


def test_ordered_categories_keep_their_order():
    order = ["pre", "during", "post"]
    frame = table(order).astype({"time": pd.CategoricalDtype(order, ordered=True)})[::-1]
    assert_array_equal(load(frame).data, X)
    polars = pytest.importorskip("polars")
    assert_array_equal(
        load(polars.DataFrame(frame.to_dict("list"), schema_overrides={"time": polars.Enum(order)})).data, X
    )


def test_times_that_differ_by_float_noise_are_one():
    frame = table([0.1, 0.2, 0.3])
    frame.loc[6:, "time"] = [0.1, 0.2, 0.1 + 0.2, *np.float32([0.1, 0.2, 0.3]).tolist()]
    trials = load(frame, window=(0.1, 0.3))
    assert_array_equal(trials.data, X)
    assert trials.names[1] == (0.1, 0.2, 0.3)
    matrices = [pd.DataFrame(X[0], columns=[0.1, 0.2, 0.3]), pd.DataFrame(X[1], columns=[0.1, 0.2, 0.1 + 0.2])]
    assert_array_equal(load(matrices, window=(0.1, 0.3)).data, X)


def test_units_give_the_window_and_the_rate():
    trials = load(table(["-200 ms", "0 ms", "200 ms"]), window=(0, 200))
    assert_array_equal(trials.data, X[:, :, 1:])
    assert trials.sfreq == 5


def test_a_trial_that_lacks_a_time_in_its_midst_is_refused():
    frame = table([0, 1, 2])
    with pytest.raises(ValueError, match=r"sample 2\) lacks column 1"):
        load(frame[(frame["trial"] == 1) | (frame["time"] != 1)])
