"""The retention policies in plain PyTorch, written apart from the server's so that each can check the other."""
