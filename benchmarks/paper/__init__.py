"""The results of Zwart (2026), each reproduced by ``python -m benchmarks.paper.NAME``."""
