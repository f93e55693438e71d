import sys

from ekf_jax.cli import main

sys.exit(main())
