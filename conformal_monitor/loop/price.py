"""What keeping the promise has come to cost, and when that calls for a better model.

A costly candidate still serves. It defers what it cannot tell, where the old rule would go on
being wrong. A budget on deferral makes the opposite choice.
"""

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.standing import RECENT_WINDOWS
from conformal_monitor.loop import messages
from conformal_monitor.loop.state import Price, State

_FAR_ABOVE = 0.25  # in deferral
_FEW_DECIDED = 0.5  # of the singletons at registration


def price_of(audit: Audit, no_signal: bool = False) -> Price:
    deferral, wrong = (audit.rate(kpi) or 0.0 for kpi in ("deferral", "wrong_singleton"))
    return Price(deferral=deferral, wrong_singleton=wrong, no_signal=no_signal)


def calls_for_retraining(state: State) -> bool:
    now, first = state.price, state.registered_price
    if now is None or first is None:
        return False
    decides_few = 1 - now.deferral < _FEW_DECIDED * (1 - first.deferral)
    return now.no_signal or decides_few or now.deferral - first.deferral >= _FAR_ABOVE


def advice(state: State) -> str:
    """Why the model should be retrained, with the price; empty if there is no call for that."""
    if state.price is None or state.registered_price is None or not calls_for_retraining(state):
        return ""
    return messages.too_costly(state.registered_price, state.price)


def note(state: State, audit: Audit, no_signal: bool) -> bool:
    """Enter a recalibrated champion's price. Returns whether it is news that it is too high."""
    now, before = state.last_window, state.price
    if calls_for_retraining(state):
        state.last_costly_window = now
    if before is not None and before.no_signal:
        state.last_signalless_window = now
    state.price = price_of(audit, no_signal)
    # A price that hovers about the line is announced once.
    last = state.last_signalless_window if no_signal else state.last_costly_window
    return calls_for_retraining(state) and not is_recent(state, last)


def is_recent(state: State, window: int | None) -> bool:
    return window is not None and state.last_window - window <= RECENT_WINDOWS
