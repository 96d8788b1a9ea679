"""Counts the tokens of a call to a language model, before it is sent and after its reply."""
