"""Made-up trials in UCI's format, and archives of them."""

import gzip
import io
import tarfile
import zipfile

import numpy as np

CHANNELS = ("FP1", "nd", "NA")


def uci_values(seed, shape=(3, 5)):
    return np.random.default_rng(seed).normal(scale=20, size=shape).round(3)


def uci_text(values, subject="co2c01", condition="S1 obj", number=0, channels=CHANNELS):
    lines = [
        f"# {subject}.rd",
        f"# 120 trials, {len(channels)} chans, 416 samples 368 post_stim samples",
        "# 3.906000 msecs uV",
        f"# {condition} , trial {number}",
    ]
    for index, (name, row) in enumerate(zip(channels, values, strict=False)):
        lines.append(f"# {name} chan {index}")
        lines += [f"{number} {name} {sample} {value:.3f}" for sample, value in enumerate(row)]
    return "\n".join(lines) + "\n"


def tar_bytes(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
        link = tarfile.TarInfo("link.rd.999")
        link.type, link.linkname = tarfile.SYMTYPE, "../outside"
        archive.addfile(link)
    return buffer.getvalue()


def tgz_bytes(files):
    return gzip.compress(tar_bytes(files), mtime=0)


def zip_bytes(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
