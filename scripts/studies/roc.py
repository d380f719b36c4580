"""Section 4 of the paper: three methods, three column graphs and four sizes, with heterogeneous variances."""

from common import PAPER_GRAPHS, SIZES, Study, grid
from comparison import compare, report

if __name__ == "__main__":
    study = Study.from_command_line("roc", __doc__)
    report(study, study.run(compare, grid(SIZES, col=PAPER_GRAPHS)), ["p", "q"])
