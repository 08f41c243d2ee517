"""Print the model of a seed as a script, and what xalloc gets wrong in it."""

import sys

from random_models.check import IMPORTS, check_model

report = check_model(int(sys.argv[1]))
print(IMPORTS, f"pool = {report.source}", *(f"# {fault}" for fault in report.faults), sep="\n")
print("#", dict(report.counts))
