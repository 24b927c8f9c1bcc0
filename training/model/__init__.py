"""The attention variants as plain, full-sequence PyTorch. docs/checkpoint-format.md names every key and tensor."""
