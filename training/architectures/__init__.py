"""Tiny models of the architectures that must be trained: NSA, LTE, TDA, MEA, HASA, and GPT-2 for EL-attention."""
