"""What can be learnt of the GPU paths without a GPU, and the check for those who have one."""
