import numpy as np
from hypothesis import strategies as st

from tests.support import draw_classes


@st.composite
def tied_samples(draw):
    """Small samples, mostly full of ties: (probabilities or scores, labels, own_scores)."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_classes, own_scores = draw(st.sampled_from([2, 2, 3, 4])), draw(st.booleans())
    values, y = draw_classes(rng, draw(st.integers(0, 15)), n_classes, signal=1.0)
    values = np.vstack([values, draw_classes(rng, 8 * n_classes, n_classes, signal=1.0)[0]])
    y = np.concatenate([y, np.repeat(np.arange(n_classes), 8)])
    votes = draw(st.sampled_from([3, 10, 1000]))
    values = rng.multinomial(votes, values) / votes
    if own_scores:
        return rng.integers(-1, 2, values.shape) - 4 * values, y, True
    return values.astype(draw(st.sampled_from([np.float32, np.float64]))), y, False
