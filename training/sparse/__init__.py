"""The decode and prefill policies in plain PyTorch, written apart from the server's as a check on them."""
