"""Appendix C.2 of the paper: the comparison at n = 20, 50 and 200, with p = q = 20."""

from common import PAPER_GRAPHS, Study, grid
from comparison import compare, report

if __name__ == "__main__":
    study = Study.from_command_line("sample_size", __doc__)
    report(study, study.run(compare, grid(col=PAPER_GRAPHS, n=[20, 50, 200], p=[20], q=[20])), ["n"])
