"""Sparse prefill methods, each as dense attention over the whole prompt under the method's mask."""
