"""One band's graph against mne-connectivity's coherence in its Fourier mode, and its growth with the trials."""

from harness import in_own_process, peak_mib, report, timed
from series import recording

BAND, SFREQ = (8, 13), 250


def run_torchmgm(shape: str) -> None:
    import torchmgm

    torchmgm.fit(recording("300x8x500", "float64"), band=BAND, sfreq=SFREQ)
    x = recording(shape, "float64")
    before = peak_mib()
    report(seconds=timed(lambda: torchmgm.fit(x, band=BAND, sfreq=SFREQ))[0], extra=peak_mib() - before)


def run_peer(shape: str) -> None:
    from mne_connectivity import spectral_connectivity_epochs

    x = recording(shape, "float64")
    options = {"method": "coh", "mode": "fourier", "fmin": BAND[0], "fmax": BAND[1], "faverage": True}
    report(seconds=timed(lambda: spectral_connectivity_epochs(x, sfreq=SFREQ, verbose=False, **options))[0])


def main() -> None:
    seconds = {}
    for trials in (300, 600, 1200):
        run = in_own_process(__file__, run_torchmgm, f"{trials}x64x500")
        seconds[trials] = run["seconds"]
        print(f"{trials:5} trials of 64 × 500: {run['seconds']:.3f} s, {run['extra']:.0f} MiB beyond the samples")
    peer = in_own_process(__file__, run_peer, "300x64x500")["seconds"]
    print(f"mne-connectivity, 300 trials: {peer:.2f} s, {peer / seconds[300]:.1f} times ours")


if __name__ == "__main__":
    main()
