"""Time adelie's nodewise paths on the problem in a folder. Runs in adelie's own environment."""

import sys
from pathlib import Path

import adelie
import numpy as np
from harness import report, timed

folder = Path(sys.argv[1])
lams = np.fromfile(folder / "lams")
gram = np.fromfile(folder / "gram")
gram = gram.reshape(round(len(gram) ** 0.5), -1)


def solve() -> np.ndarray:
    coefs = np.zeros((len(lams), *gram.shape))
    for node in range(len(gram)):
        others = np.delete(np.arange(len(gram)), node)
        block = np.asfortranarray(gram[np.ix_(others, others)])
        state = adelie.gaussian_cov(block, gram[node, others], lmda_path=lams, early_exit=False, progress_bar=False)
        coefs[: state.betas.shape[0], node, others] = state.betas.toarray()
    return coefs


seconds, coefs = timed(solve)
report(seconds=seconds)
coefs.tofile(folder / "answer")
