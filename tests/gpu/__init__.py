"""The code for GPUs, compiled by their own compilers and run by an emulator."""
