"""The paper's EKF and SOS, and the other filters whose state is the pair (θ, P)."""
