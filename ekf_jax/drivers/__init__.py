"""Drivers take a learner over many rows: stored ones in `run`, drawn ones in `study`."""

import lazy_loader

# So that `ej.drivers.study.Options`, which is public, needs no import of its own.
__getattr__ = lazy_loader.attach(__name__, ["study"])[0]
