"""The defaults and choices that the library and the command line share. Quick to import."""

MAX_ITER = 5000
TOL = 1e-5
PARAFAC2_TOL = 1e-7
COMPRESS_TOL = 1e-3
CHECKPOINT_EVERY = 600.0
SCAN_STARTS = 4
HELD_OUT = 0.1
SPLITS = 3
MOST_SPLITS = 1000
RANK1_MAX_ITER = 2000
RANK1_TOL = 1e-13
SCHEME_TIME_LIMIT = 300.0

DTYPES = ("float64", "float32")
INITS = ("auto", "random", "svd", "epc")
LOSSES = ("squares", "poisson", "negbin", "gamma", "bernoulli", "huber", "absolute")
CONSTRAINTS = ("nonneg", "unimodal", "orthogonal", "smooth", "sparse", "l1", "fixed", "tied")
PREPROCESSING = ("center", "scale")
ABSENT = ("zero", "missing")
DUPLICATES = ("sum", "mean")
STORAGES = ("auto", "dense", "sparse", "streamed")
RESIDUES = ("dense", "factored")
LAYOUTS = ("components", "slabs", "starts")
RANK1_INITS = ("auto", "svd", "sequential", "random")
PLOT_KINDS = (
    "summary", "factors", "convergence", "outliers", "landscape", "image", "grid", "top", "scores",
    "sample",
)  # fmt: skip

# The machine that layouts are compared on, unless `mpiparo plan` is told of another.
GFLOPS = 30.0
BANDWIDTH_GB = 10.0
LATENCY_MICROSECONDS = 2.0
