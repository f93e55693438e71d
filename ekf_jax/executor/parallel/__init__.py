"""Spreads trials over threads, devices and hosts."""
