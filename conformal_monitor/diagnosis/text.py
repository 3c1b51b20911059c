"""Free text as a few numbers for each row."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

_WORD = re.compile(r"\w+")
_COMMON_WORDS = 100


def text_summaries(texts: pd.Series) -> dict[str, pd.Series]:
    """``texts`` are both samples together, so that neither has the advantage in vocabulary."""
    present = texts.dropna()
    words = present.map(lambda text: _WORD.findall(text.lower()))
    counts = Counter(word for row in words for word in set(row))
    common = set(sorted(counts, key=lambda word: (-counts[word], word))[:_COMMON_WORDS])

    def share_of(kind: Callable[[str], bool]) -> pd.Series:
        return present.map(lambda text: sum(map(kind, text)) / len(text))

    summaries = {
        "length": present.map(len),
        "share of common words": words.map(
            lambda row: sum(word in common for word in row) / len(row) if row else np.nan
        ),
        "share of capitals": share_of(str.isupper),
        "share of digits": share_of(str.isdigit),
        "share of non-ASCII": share_of(lambda letter: not letter.isascii()),
    }
    return {name: values.astype(float).reindex(texts.index) for name, values in summaries.items()}
