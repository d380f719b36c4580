"""GraphLayer's forward and backward pass on 32 × 64 × 256, against autograd through unrolled FISTA.

The unrolled solver gets float32, a restart for each node, the exact step size, and the fewest steps
that reach the accuracy; finding those is not timed. GraphLayer is exact whatever the accuracy.
"""

import warnings

import torch
from harness import in_own_process, peak_mib, report, timed, uci_archive
from torch import Tensor

import torchmgm
from torchmgm._base import rules
from torchmgm._solvers import lasso
from torchmgm._solvers.proximal import Momentum, accelerated_step

LAM = 0.1
ACCURACIES = (1e-4, 1e-5)


def features(kind: str) -> Tensor:
    if kind == "simulated":
        return torchmgm.simulate(32, 64, 256, "band", "ar1", col_rho=0.5, variances="homogeneous").data.float()
    with warnings.catch_warnings(action="ignore", category=torchmgm.DataWarning):  # pooling is meant
        return torchmgm.load(uci_archive()).data[:32].float()


def grams(x: Tensor) -> Tensor:
    z = (x - x.mean(-1, keepdim=True)) / x.std(-1, correction=0, keepdim=True)
    return z @ z.mT / x.shape[-1]


def unrolled(x: Tensor, lam: Tensor, steps: int, accuracy: float = 0) -> tuple[Tensor, int]:
    gram, off_diagonal = grams(x), 1 - torch.eye(x.shape[1])
    step = 1 / torch.linalg.eigvalsh(gram.detach())[:, -1:, None]
    coef = torch.zeros_like(gram)
    momentum = Momentum.at_rest(coef)
    for taken in range(1, steps + 1):
        coef = accelerated_step(coef, step * (coef @ gram - gram) * off_diagonal, step * lam, momentum)
        if accuracy and lasso.kkt_violation(gram, coef, lam) <= accuracy:
            return coef, taken
    return coef, steps


def run(kind: str, steps: str) -> None:
    x, layer = features(kind).requires_grad_(), torchmgm.nn.GraphLayer(LAM, per_sample=True)
    layer(x[:1, :4]).sum().backward()
    before = peak_mib()

    def forward_and_backward() -> Tensor:
        coef = unrolled(x, layer.lam.float(), int(steps))[0] if int(steps) else layer.coef(x)
        rules.edge_weights(coef, "and").square().sum().backward()
        return coef.detach()

    seconds, coef = timed(forward_and_backward)
    kkt = lasso.kkt_violation(grams(x.detach().double()), coef.double(), LAM).item()
    report(seconds=seconds, extra=peak_mib() - before, kkt=kkt)


def main() -> None:
    for kind in ("simulated", "EEG"):
        print(kind)
        counts = [unrolled(features(kind), torch.tensor(LAM), 5000, accuracy)[1] for accuracy in ACCURACIES]
        runs = [in_own_process(__file__, run, kind, steps) for steps in (0, *counts)]
        for name, each in zip(["GraphLayer", *(f"{steps} steps" for steps in counts)], runs, strict=True):
            print(
                f"  {name:12}{each['seconds']:8.3f} s, {each['seconds'] / runs[0]['seconds']:6.1f} times ours, "
                f"{each['extra']:6.0f} MiB more at peak, KKT violation {each['kkt']:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    main()
