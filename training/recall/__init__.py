"""Tiny twins that differ only in their attention, trained to recall the value of a key."""
