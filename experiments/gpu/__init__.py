"""What can be learnt of the GPU paths without a GPU."""
