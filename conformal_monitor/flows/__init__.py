"""Prefect flows around the jobs."""
