"""All the benchmarks. They run unchanged on a GPU."""

from collections.abc import Callable

import jax

from ekf_jax.core.limits import cores
from experiments.benchmarks.bandits import delays, thompson
from experiments.benchmarks.derivatives import dimensions, gradients
from experiments.benchmarks.growth import files, growth, long_files
from experiments.benchmarks.layers import gaussian_layer, short_gradients, softmax_head
from experiments.benchmarks.paths import over_plain, wide
from experiments.benchmarks.sparse import sparse_losses, sparse_speed
from experiments.benchmarks.speed import against_peers, grid
from experiments.benchmarks.waiting import single_steps, waiting
from experiments.benchmarks.whole_study import exact_sos, own_metrics, whole_study
from experiments.report import Report, command

if __name__ == "__main__":
    # The textbook uses several cores only if they are separate devices.
    jax.config.update("jax_num_cpu_devices", cores())
    print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.devices()[0].device_kind}\n")
    speeds: tuple[Callable[[Report], None], ...]
    speeds = dimensions, grid, against_peers, gradients, over_plain, wide, sparse_speed
    speeds += delays, thompson
    studies = waiting, single_steps, whole_study, exact_sos, own_metrics
    layers = gaussian_layer, softmax_head, short_gradients
    command(*studies, *speeds, *layers, sparse_losses, growth, files, long_files, doc=__doc__)
