"""The statements that join labels, count windows and sample rows, on any backend."""
