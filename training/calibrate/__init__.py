"""The side of `headshard calibrate` that needs PyTorch."""
