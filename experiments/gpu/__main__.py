"""The GPU paths: compiled for an H100 and an A100, and `ekf-jax check` if there is a GPU."""

from experiments.gpu import compiler
from experiments.gpu.tables import compiled, layer, measured
from experiments.report import command

if __name__ == "__main__":
    compiler.prepare()
    command(measured, compiled, layer, doc=__doc__)
