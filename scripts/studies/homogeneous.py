"""Appendix C.1 of the paper: the comparison of section 4 with homogeneous variances."""

from common import PAPER_GRAPHS, SIZES, Study, grid
from comparison import compare, report

if __name__ == "__main__":
    study = Study.from_command_line("homogeneous", __doc__)
    settings = grid(SIZES, col=PAPER_GRAPHS, variances=["homogeneous"])
    report(study, study.run(compare, settings), ["p", "q"])
