import itertools

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

import torchmgm
from torchmgm import DataWarning, MatrixNSModule
from torchmgm._training.streams import fingerprints

pytestmark = pytest.mark.filterwarnings("error::torchmgm.ConvergenceWarning", "error::torchmgm.DataWarning")


class Stream(IterableDataset):
    def __init__(self, x, divided=True):
        self.x, self.divided = x, divided

    def __iter__(self):
        worker = get_worker_info()
        return iter(self.x[worker.id :: worker.num_workers] if worker and self.divided else self.x)


class Sized(Stream):
    def __init__(self, x, length):
        super().__init__(x)
        self.length = length

    def __len__(self):
        return self.length


@pytest.mark.parametrize(
    "loader",
    [
        lambda x: DataLoader(Sized(x, 12), 4, num_workers=2, persistent_workers=True),
        lambda x: DataLoader(Sized(x, 12), 4),
        lambda x: DataLoader(Sized(x, 8), 4),
        lambda x: DataLoader(Sized(x, 40), 4),
        lambda x: Sized(x.split(4), 2),
    ],
    ids=["workers end on short batches", "exact", "too short", "too long", "no DataLoader"],
)
def test_a_streams_length_does_not_decide_the_pass(train, x, loader):
    model = train(MatrixNSModule(0.1), loader(x), max_epochs=20)
    torch.testing.assert_close(model.pvalues(), torchmgm.fit(x, 0.1).pvalues())


def test_a_stream_that_may_be_endless_is_cut_at_its_length_and_reported(train, x):
    class Endless(Sized):
        def __iter__(self):
            return itertools.cycle(self.x)

    with pytest.warns(DataWarning, match="more than the 3 batches that its __len__ promises"):
        model = train(MatrixNSModule(0.1), DataLoader(Endless(x, 12), 4))
    torch.testing.assert_close(model.pvalues(), torchmgm.fit(x, 0.1).pvalues())


def test_repeated_samples_are_reported(train, x):
    with pytest.warns(DataWarning, match="gave 24, of which 12 differ. Each worker reads the whole"):
        train(MatrixNSModule(0.1), DataLoader(Stream(x, divided=False), 5, num_workers=2, persistent_workers=True))
    with pytest.warns(DataWarning, match="gave 13, of which 12 differ$"):
        train(MatrixNSModule(0.1), DataLoader(torch.cat([x, x[:1]]), 5, shuffle=True))


def test_fingerprints_tell_apart_signs_and_orders():
    patterns = torch.tensor(list(itertools.product([-1.0, 0.0, 1.0], repeat=8))).view(-1, 2, 4)
    assert len(fingerprints(patterns).unique()) == 3**8
    assert fingerprints(patterns[5:7]).equal(fingerprints(patterns.double())[5:7])
