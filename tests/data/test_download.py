import hashlib
import http.server
import threading
from pathlib import Path

import pytest

from torchmgm._readers.download import UCI_SHA256, default_cache, download_uci

CONTENT = bytes(range(256)) * 1000
SHA256 = hashlib.sha256(CONTENT).hexdigest()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path == "/missing":
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"/good": CONTENT, "/changed": CONTENT[::-1]}.get(self.path, CONTENT[:1000]))
        if self.path == "/stalled":
            self.server.finished.wait()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", []
        server.finished = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_downloads_once_with_a_progress_bar(server, tmp_path, capsys):
    target = tmp_path / "new" / "eeg.tar.gz"
    for _ in range(2):
        assert download_uci(target, url=f"{server.url}/good", sha256=SHA256) == target
    assert target.read_bytes() == CONTENT
    assert server.requests == ["/good"]
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("route", "timeout", "message"),
    [
        ("changed", 30, "checksum"),
        ("cut", 30, "cut short"),
        ("missing", 30, "404"),
        ("stalled", 0.2, "timed out"),
    ],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, route, timeout, message):
    with pytest.raises(OSError, match=message):
        download_uci(tmp_path / "eeg.tar.gz", url=f"{server.url}/{route}", sha256=SHA256, timeout=timeout)
    assert not list(tmp_path.iterdir())


def test_another_file_is_never_overwritten(server, write):
    target = write("eeg.tar.gz", "my own")
    with pytest.raises(FileExistsError, match="move or delete"):
        download_uci(target, url=f"{server.url}/good", sha256=SHA256)
    assert target.read_text() == "my own"
    assert not server.requests


def test_the_cache_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert default_cache() == tmp_path / "torchmgm" / "smni_eeg_data.tar.gz"
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert default_cache().parent == Path.home() / ".cache" / "torchmgm"


def test_the_checksum_is_that_of_the_published_archive(uci_archive):
    assert hashlib.sha256(uci_archive.read_bytes()).hexdigest() == UCI_SHA256
