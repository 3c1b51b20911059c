"""Databricks' inference tables, in which a row is a request that may hold many cases."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.parsing.records import Records, as_record, decode

_NEEDED = ("databricks_request_id", "request", "response")
_KEPT = (
    "databricks_request_id",
    "client_request_id",
    "request_time",
    "timestamp_ms",
    "served_entity_id",
)


def is_inference_table(names: Collection[str]) -> bool:
    return all(name in names for name in _NEEDED)


def read_columns(names: Collection[str]) -> list[str]:
    return [n for n in dict.fromkeys([*_NEEDED, *_KEPT, "status_code"]) if n in names]


def as_cases(table: Reader, reading: Reading) -> Reader:
    return InferenceTable(table, reading) if is_inference_table(table.names) else table


class InferenceTable(Records):
    def __init__(self, requests: Reader, reading: Reading) -> None:
        self._requests, self._reading = requests, reading
        self.is_ordered = requests.is_ordered
        super().__init__(requests.origin)

    def records(self) -> Iterator[dict[str, Any]]:
        names, lost = read_columns(self._requests.names), 0
        for columns in self._requests.batches(names):
            for values in zip(*(column.to_pylist() for column in columns), strict=True):
                request = dict(zip(names, values, strict=True))
                lost += is_answered(request) and not (request["request"] and request["response"])
                yield from cases_of(request, self.origin)
        if lost:
            self._reading.notice(
                f"{lost:,} answered requests in {self.origin} were logged without their payload, "
                "as large ones are, and are not counted. Send smaller batches."
            )


def is_answered(request: Mapping[str, Any]) -> bool:
    return float(request.get("status_code") or 200) == 200


def cases_of(request: Mapping[str, Any], origin: str) -> Iterable[dict[str, Any]]:
    """Each case's inputs and outputs, with its request's time and ids."""
    if not (is_answered(request) and request["request"] and request["response"]):
        return []
    try:
        inputs = _inputs(decode(request["request"]))
        outputs = _rows(decode(request["response"])["predictions"], "prediction")
        pairs = list(zip(inputs, outputs, strict=True))
    except (json.JSONDecodeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Request {request['databricks_request_id']} in {origin} is not a batch of inputs with "
            f"one of `predictions` for each ({type(error).__name__}: {error}). Leave such requests "
            "out with --query."
        ) from None
    own = {
        name: None if request[name] is None else str(request[name])
        for name in _KEPT
        if name in request
    }
    own["time"] = own.get("request_time") or own.get("timestamp_ms")
    caller = own.get("client_request_id") or own["databricks_request_id"]
    return [
        own | {"case_id": f"{caller}-{position}"} | as_record(given | answer)
        for position, (given, answer) in enumerate(pairs)
    ]


def _inputs(body: Any) -> list[dict[str, Any]]:
    if "dataframe_split" in body:
        split = body["dataframe_split"]
        if "columns" not in split:
            return [_numbered(row) for row in split["data"]]
        return [dict(zip(map(str, split["columns"]), row, strict=True)) for row in split["data"]]
    kind = next((k for k in ("dataframe_records", "instances") if k in body), "inputs")
    return _rows(body[kind], None)


def _rows(batch: Any, name: str | None) -> list[dict[str, Any]]:
    """Records, from records, columns or plain values. Without a ``name``, values are numbered."""
    if isinstance(batch, dict):
        if not all(isinstance(column, list) for column in batch.values()):
            return [batch]
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return [
        row if isinstance(row, dict) else {name: row} if name else _numbered(row)
        for row in (batch if isinstance(batch, list) else [batch])
    ]


def _numbered(row: Any) -> dict[str, Any]:
    return {str(at): value for at, value in enumerate(row if isinstance(row, list) else [row])}
