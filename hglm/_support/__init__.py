"""Limits, progress, threads, archives, checks of options and type aliases."""
