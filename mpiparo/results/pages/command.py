"""The command that would make a result again, from its stored options."""

import shlex
from typing import Any

from mpiparo import defaults
from mpiparo.objective.spec import was_weighted
from mpiparo.results.record import FitRecord
from mpiparo.solvers.options import Paro

_PARO = ("step", "rank1", "schedule", "gamma_r", "period", "eta")
_USUAL = {"method": "auto", "loss": "squares", "ridge": 0.0, "starts": 1, "dtype": "float64"}
_USUAL |= {
    "max_iter": defaults.MAX_ITER,
    "tol": defaults.TOL,
    "target_error": None,
    "storage": None,
    "mode": None,
    "shifting": None,
}


def command_for(fit: FitRecord) -> str | None:
    """Capitals stand for what was no file. None unless `decompose` or `parafac2` would make it."""
    options, paths = fit.options, fit.provenance.get("paths", {})
    is_cp = fit.method in ("auto", "paro", "als", "gn") and {"nonneg", "ridge"} <= options.keys()
    if not (is_cp or fit.profiles):
        return None
    flags: dict[str, Any] = {"rank": fit.rank, "seed": fit.seed}
    reading = options.get("reading", {})
    flags |= {k: v for k, v in reading.items() if not k.endswith("_column")}
    flags |= {
        name: options[name] for name, usual in _USUAL.items() if options.get(name, usual) != usual
    }
    usual = Paro(step=options.get("step", Paro.step))
    flags |= {
        k: options[k]
        for k in _PARO
        if k in options and options[k] != getattr(Paro() if k == "step" else usual, k)
    }
    flags |= {
        name: options[name]
        for name in ("nonneg", "keep_outliers", "center", "scale")
        if options.get(name)
    }
    if "mask" in paths or "mask" in fit.shared:
        flags["mask"] = paths.get("mask", ["MASK"])[0]
    if was_weighted(options):
        flags["entry-weights"] = (
            reading.get("weights_column") or paths.get("weights", ["WEIGHTS"])[0]
        )
    if (init := options.get("init", "auto")) != "auto":
        flags["init"] = init if init in defaults.INITS else "START"
    words = [word for name, value in flags.items() for word in _flag(name, value)]
    for mode, specs in options.get("constraints", {}).items():
        words += _flag(
            "constrain",
            f"{mode}={','.join('fixed:FILE' if s.startswith('fixed') else s for s in specs)}",
        )
    for mode, places in options.get("exclude", {}).items():
        words += _flag("exclude", f"{mode}={','.join(_ranges(places))}")
    launch = ["mpiexec", "-n", str(fit.processes)] * (fit.processes > 1)
    return shlex.join(
        [
            *launch,
            "mpiparo",
            "decompose" if is_cp else "parafac2",
            *paths.get("data", ["DATA"]),
            *words,
        ]
    )


def _flag(name: str, value: Any) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return [flag] if value is True else [f"{flag}={text}"] if text[0] == "-" else [flag, text]


def _ranges(places: list[int]) -> list[str]:
    known = set(places)
    firsts, lasts = ([k for k in places if k + step not in known] for step in (-1, 1))
    return [f"#{a}" + f"..#{b}" * (b > a) for a, b in zip(firsts, lasts, strict=True)]
