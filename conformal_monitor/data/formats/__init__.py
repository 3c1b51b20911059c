"""Readers that turn files and frames into batches of Arrow columns."""
