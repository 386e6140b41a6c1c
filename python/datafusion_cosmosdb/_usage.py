"""What statements have cost."""

from dataclasses import dataclass
from datetime import timedelta


@dataclass(frozen=True)
class Usage:
    """The work done so far for a result, a write or a whole connection."""

    request_charge: float
    """Request units, as the service reported them."""
    requests: int
    """Requests for documents, with their retries."""
    documents_read: int
    """Documents that the service returned."""
    documents_loaded: int
    """Documents that the service loaded to answer, which is what it charges for."""
    bytes_read: int
    documents_written: int
    """Documents created, replaced, updated or deleted."""
    documents_created: int
    documents_replaced: int
    documents_updated: int
    documents_deleted: int
    throttled: timedelta
    """Time spent waiting out throttling, summed over concurrent requests."""
    documents_unconfirmed: int = 0
    """Documents that may have been written as well, since no reply for them came."""
    estimated_write_charge: float = 0.0
    """The request units that the writes which `PREVIEW` has shown would cost, by a model."""


class WriteCount(int):
    """The number of documents that a write has changed, and what that cost."""

    usage: Usage
