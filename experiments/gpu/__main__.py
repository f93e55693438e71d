"""The GPU paths: compiled for an H100 and an A100, and checked and timed if there is a GPU."""

from experiments.gpu.tables import compiled, measured
from experiments.report import command

if __name__ == "__main__":
    command(measured, compiled, doc=__doc__)
