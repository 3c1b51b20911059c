"""Files, frames and their cells, read as batches of Arrow columns."""
