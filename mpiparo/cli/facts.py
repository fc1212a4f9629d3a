"""Results as the objects that --json prints."""

import dataclasses
from typing import Any

from mpiparo.results.result import Result, Scan

_PLAIN = ("shape", "rank", "method", "layout", "processes", "seed", "relative_error", "objective")


def of_fit(fit: Result) -> dict[str, Any]:
    return {
        **{name: getattr(fit, name) for name in _PLAIN},
        "iterations": fit.n_iter,
        "stop_reason": fit.stop_reason,
        "seconds": fit.seconds,
        "weights": fit.weights.tolist(),
        "mode_names": [axis.name for axis in fit.axes] or [None] * len(fit.shape),
        "starts": [dataclasses.asdict(start) for start in fit.starts],
        "diagnostics": dataclasses.asdict(fit.diagnostics),
        "set_aside": None if fit.set_aside is None else len(fit.set_aside),
        "options": fit.options,
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def of_scan(scan: Scan) -> dict[str, Any]:
    """The table, with the keys of a fit for the suggested rank's model."""
    chosen = of_fit(scan.results[scan.suggested_rank]) if scan.suggested_rank else {}
    return chosen | {
        "rows": [dataclasses.asdict(row) for row in scan.rows],
        "suggested_rank": scan.suggested_rank,
        "reason": scan.reason,
        "complete": scan.stop_reason is None,
        "stop_reason": scan.stop_reason or chosen.get("stop_reason"),
        "seconds": sum(result.seconds for result in scan.results.values()),
    }
