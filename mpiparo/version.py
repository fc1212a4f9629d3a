"""The package version."""

VERSION = "0.1.0"


def versions() -> dict[str, str]:
    """Those that a result's last digits depend on."""
    import platform

    import numpy
    import scipy

    libraries = {"numpy": numpy.__version__, "scipy": scipy.__version__}
    return {"mpiparo": VERSION, "python": platform.python_version()} | libraries
