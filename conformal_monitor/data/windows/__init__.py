"""Cutting a log into windows, by rows or by time."""
