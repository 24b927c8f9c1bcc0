"""PyTorch references for Headshard. Serving never needs them."""
