"""A user's metric, as an entry in the table of metrics."""

import hashlib
import json

from bfray.bandit.metrics import Metric
from bfray.plugins.code import UserCode


def own_metric(code: UserCode) -> Metric:
    """Name it as its function is named, and fingerprint its source and its parameters."""
    name = code.reference.partition(":")[2]
    digest = hashlib.sha256(json.dumps(code.to_json(), sort_keys=True).encode())
    return Metric(name, label=name, fingerprint=digest.hexdigest()[:12])
