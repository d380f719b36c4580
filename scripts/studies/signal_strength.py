"""Appendix C.3 of the paper: the column graph at three signal strengths, with p = q = 50."""

from common import Row, Setting, Study
from comparison import compare, report

SIGNALS = ["low", "moderate", "high"]
STRENGTHS = {"band": (0.4, 0.6, 0.8), "hub": (0.3, 0.4, 0.6), "random": (0.2, 0.4, 0.6)}


def repeat(setting: Setting, seed: int) -> list[Row]:
    rho = STRENGTHS[setting["col"]][SIGNALS.index(setting["signal"])]
    return compare({"col": setting["col"], "col_rho": rho, "row_rho": 0.4}, seed, modes=["col"])


if __name__ == "__main__":
    study = Study.from_command_line("signal_strength", __doc__)
    settings = [{"col": col, "signal": signal} for col in STRENGTHS for signal in SIGNALS]
    report(study, study.run(repeat, settings), ["signal"])
