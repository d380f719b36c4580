import gzip
import tarfile

import pytest
from numpy.testing import assert_array_equal

from tests.data.uci_files import tar_bytes, tgz_bytes, uci_text, uci_values, zip_bytes
from torchmgm import DataWarning, load
from torchmgm._readers import archives

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [uci_values(0), uci_values(1)]
PLAIN = {f"s/a.rd.00{at}": uci_text(values, number=at).encode() for at, values in enumerate(VALUES)}
GZIPPED = {f"{name}.gz": gzip.compress(content) for name, content in PLAIN.items()}
CLUTTER = {"README.txt": b"Hello", "__MACOSX/s/._a.rd.000": b"\0\5", "./.DS_Store": b"\0"}
ARCHIVES = {
    "a.tar": tar_bytes(PLAIN),
    "a.tar.gz": tgz_bytes({"inner.tar.gz": tgz_bytes(GZIPPED)}),
    "unzipped by the browser.tar.gz": tar_bytes(GZIPPED),
    "a.zip": zip_bytes({"full.tar": tar_bytes({"subject.tar.gz": tgz_bytes(GZIPPED)})} | CLUTTER),
    "zip inside.tgz": tgz_bytes({"inner.zip": zip_bytes(PLAIN)}),
    "download": zip_bytes(PLAIN),
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_nested_archives_are_read_without_unpacking(write, tmp_path, name):
    path = write(name, ARCHIVES[name])
    assert_array_equal(load(path).data, VALUES)
    assert_array_equal(load(tmp_path).data, VALUES)
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_back_to_the_folder_is_not_followed(write, tmp_path):
    write("a.tar", ARCHIVES["a.tar"])
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.warns(DataWarning, match="skipped .*loop: a link"):
        assert len(load(tmp_path)) == 2


def test_other_files_are_announced(write):
    with pytest.warns(DataWarning, match=r"skipped files .*plot\.gif"):
        assert len(load(write("a.zip", zip_bytes(PLAIN | {"plot.gif": b"GIF89a"})))) == 2


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("between members.tar", ARCHIVES["a.tar"][:1024]),
        ("bad header.tar", ARCHIVES["a.tar"][:1024] + b"?" + ARCHIVES["a.tar"][1025:]),
        ("cut.tar.gz", ARCHIVES["a.tar.gz"][:-3]),
        ("checksum.tar.gz", ARCHIVES["a.tar.gz"][:-8] + bytes(4) + ARCHIVES["a.tar.gz"][-4:]),
        ("cut.zip", ARCHIVES["a.zip"][:-30]),
        ("error page.tar.gz", b"<html>Not found</html>"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_archive_is_never_read_in_part(write, name, content):
    with pytest.raises(ValueError, match=f"{name} is truncated or corrupt"):
        load(write(name, content))


def test_damage_names_the_inner_file(write):
    cut = {name: content[:-9] for name, content in GZIPPED.items()}
    with pytest.raises(ValueError, match=r"a\.zip/s/a\.rd\.000\.gz is truncated"):
        load(write("a.zip", zip_bytes(cut)))


def test_nesting_is_limited(write):
    content = PLAIN["s/a.rd.000"]
    for _ in range(archives.MAX_DEPTH):
        content = gzip.compress(content)
    assert len(load(write("a.rd.000.gz", content))) == 1
    with pytest.raises(ValueError, match="limit of 8 layers"):
        load(write("a.rd.000.gz", gzip.compress(content)))


def test_a_declared_size_past_the_limit_is_refused_before_reading(write):
    entry = tarfile.TarInfo("huge.csv")
    entry.size = archives.MAX_TOTAL_BYTES + 1
    with pytest.raises(ValueError, match="limit of 16 GiB"):
        load(write("a.tar", entry.tobuf(tarfile.GNU_FORMAT)))


@pytest.mark.parametrize("limit", ["MAX_FILES", "MAX_TOTAL_BYTES", "MAX_FILE_BYTES"])
@pytest.mark.parametrize("name", ["a.tar.gz", "download"])
def test_each_limit_is_enforced(write, monkeypatch, name, limit):
    monkeypatch.setattr(archives, limit, 1)
    with pytest.raises(ValueError, match="more than the limit"):
        load(write(name, ARCHIVES[name]))
