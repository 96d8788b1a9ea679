"""Who may call: tokens, certificates and the check of each call."""
