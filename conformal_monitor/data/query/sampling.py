"""Fetching rows in order, or a sample of them."""

import numpy as np
import pandas as pd

from conformal_monitor.data.backends.base import Engine, Relation

# Squaring modulo a prime scatters row numbers, and stays within 64 bits.
_PRIME = 2_147_483_647
_STEP = 1_327_217_885
_MOST_ROWS_TO_SORT = 500_000


def fetch_rows(
    engine: Engine, relation: Relation, order: str, total: int, limit: int | None, seed: int
) -> pd.DataFrame:
    """At most ``limit`` of the relation's ``total`` rows.

    Rows draw lots by their rank, so every engine gives the same sample. Ranking sorts them all,
    so very many rows draw by their ``pos`` instead, if they have one.
    """
    if order.startswith("pos") and (limit is None or total <= limit):
        # Rows mostly come in this order, and an engine takes long to sort many columns.
        rows = engine.fetch(relation.sql)
        if rows["pos"].is_monotonic_increasing and rows["pos"].is_unique:
            return rows
    # Rows that tie are put in the order of their content, so that no engine's own order shows.
    content = [c for c in relation.columns if c in ("p0", "p1", "y", "code") and order]
    order = ", ".join(filter(None, [order, *content]))
    if limit is None or total <= limit:
        return engine.fetch(
            f"SELECT * FROM ({relation.sql}) r" + f" ORDER BY {order}" * bool(order)
        )
    by_position = total > _MOST_ROWS_TO_SORT and "pos" in relation.columns
    number = "ABS(pos)" if by_position else _rank(engine, relation, order)
    mixed = f"(({number} % {_PRIME} + {seed % _PRIME * 7919 % _PRIME}) * {_STEP}) % {_PRIME}"
    # Slightly more than the limit is drawn, so that chance rarely leaves fewer.
    share = (limit + 5 * limit**0.5 + 10) / total
    drawn = engine.fetch(
        f"SELECT * FROM (SELECT r.*, {mixed} AS lot FROM ({relation.sql}) r) r "
        f"WHERE (lot * lot) % {_PRIME} < {int(share * _PRIME)}" + f" ORDER BY {order}" * bool(order)
    )
    kept = np.random.default_rng(seed).permutation(len(drawn))[:limit]
    return drawn.iloc[np.sort(kept)].drop(columns="lot")


def _rank(engine: Engine, relation: Relation, order: str) -> str:
    by_window = "win" in relation.columns
    ranking = f"{'PARTITION BY win ' * by_window}ORDER BY {order or relation.columns[0]}"
    rank = f"CAST(ROW_NUMBER() OVER ({ranking}) AS {engine.integer_type})"
    return f"({rank} + CAST(win AS {engine.integer_type}) * 1000003)" if by_window else rank
