"""CP (CANDECOMP/PARAFAC) decomposition of tensors, from a laptop to a cluster.

Only the names in `__all__` are public. They are imported on first use, so that the command line
starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpiparo.version import VERSION as __version__

if TYPE_CHECKING:
    from mpiparo import problems
    from mpiparo.analysis.diagnostics import Diagnostics, Start
    from mpiparo.analysis.projection import Projection
    from mpiparo.analysis.ranks import RankSummary
    from mpiparo.analysis.similarity import factor_match_score
    from mpiparo.api.best_rank1 import best_rank1
    from mpiparo.api.compress import compress
    from mpiparo.api.correct_eems import correct_eems
    from mpiparo.api.decompose import decompose, epc
    from mpiparo.api.estimator import CP
    from mpiparo.api.find_scheme import find_scheme
    from mpiparo.api.parafac2 import parafac2
    from mpiparo.api.read import read
    from mpiparo.api.scan import scan
    from mpiparo.api.split_half import split_half
    from mpiparo.api.stored import load, load_scan, reconstruct
    from mpiparo.data.labelled import LabelledTensor
    from mpiparo.errors import DataWarning, InputError, Interrupted
    from mpiparo.model import Axis, Model
    from mpiparo.objective.constraints.specs import L1, Fixed, Smooth, Sparse, Tied
    from mpiparo.objective.losses.huber import Huber
    from mpiparo.results.parafac2 import Parafac2Result
    from mpiparo.results.result import Rank1, Result, Scan, Validation
    from mpiparo.schemes.findings import SchemeSearch
    from mpiparo.schemes.scheme import Scheme
    from mpiparo.schemes.scheme_file import load_scheme
    from mpiparo.search.records import History, Progress
    from mpiparo.search.stopping import StopReason
    from mpiparo.solvers.options import Als, Auto, GaussNewton, Paro

__all__ = [
    "CP",
    "L1",
    "Als",
    "Auto",
    "Axis",
    "DataWarning",
    "Diagnostics",
    "Fixed",
    "GaussNewton",
    "History",
    "Huber",
    "InputError",
    "Interrupted",
    "LabelledTensor",
    "Model",
    "Parafac2Result",
    "Paro",
    "Progress",
    "Projection",
    "Rank1",
    "RankSummary",
    "Result",
    "Scan",
    "Scheme",
    "SchemeSearch",
    "Smooth",
    "Sparse",
    "Start",
    "StopReason",
    "Tied",
    "Validation",
    "__version__",
    "best_rank1",
    "compress",
    "correct_eems",
    "decompose",
    "epc",
    "factor_match_score",
    "find_scheme",
    "load",
    "load_scan",
    "load_scheme",
    "parafac2",
    "problems",
    "read",
    "reconstruct",
    "scan",
    "split_half",
]  # fmt: skip

_HOMES = {
    "analysis.diagnostics": ("Diagnostics", "Start"),
    "analysis.ranks": ("RankSummary",),
    "analysis.similarity": ("factor_match_score",),
    "api.best_rank1": ("best_rank1",),
    "api.compress": ("compress",),
    "api.correct_eems": ("correct_eems",),
    "api.estimator": ("CP",),
    "api.decompose": ("decompose", "epc"),
    "api.parafac2": ("parafac2",),
    "results.parafac2": ("Parafac2Result",),
    "api.read": ("read",),
    "data.labelled": ("LabelledTensor",),
    "api.find_scheme": ("find_scheme",),
    "api.scan": ("scan",),
    "api.stored": ("load", "load_scan", "reconstruct"),
    "errors": ("DataWarning", "InputError", "Interrupted"),
    "model": ("Axis", "Model"),
    "schemes.findings": ("SchemeSearch",),
    "schemes.scheme": ("Scheme",),
    "schemes.scheme_file": ("load_scheme",),
    "search.stopping": ("StopReason",),
    "search.records": ("History", "Progress"),
    "results.result": ("Rank1", "Result", "Scan", "Validation"),
    "analysis.projection": ("Projection",),
    "api.split_half": ("split_half",),
    "objective.constraints.specs": ("Fixed", "L1", "Smooth", "Sparse", "Tied"),
    "objective.losses.huber": ("Huber",),
    "solvers.options": ("Als", "Auto", "GaussNewton", "Paro"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "problems":
            return importlib.import_module("mpiparo.problems")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"mpiparo.{home}"), name)
        raise AttributeError(f"module 'mpiparo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
