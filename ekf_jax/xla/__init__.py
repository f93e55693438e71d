"""All that is specific to XLA: layouts of trials, fused loops, devices and threads."""
