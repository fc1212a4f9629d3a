"""The thresholds that choose stages and end them. docs/benchmarks.md has their trials."""

# Choosing a recipe.

# Limits on the entries of a tensor.
LARGEST_HARD = 2**16
LARGEST_UNCOMPRESSED = 2**13
# What attempts that gain nothing may cost together, in entries times rank; gaps count thrice.
SPARE_WORK = 2**22
MOST_MISSES = 9
SPARE_SWEEPS = 2**28
# Limits on a direct solve: its unknowns, and under gaps or constraints its multiplications.
LARGEST_DIRECT, LARGEST_DIRECT_IF_HARD = 400, 160
DEAREST_MASKED, DEAREST_IF_FEW_GAPS = 3 * 10**8, 3 * 10**7
FEW_GAPS = 0.2
# The entries that a sweep under a loss may always spend on a matrix for each index.
ROOM_BY_INDEX = 2**24
# R²ΣI_n, from which a Gauss-Newton step costs many sweeps.
LEAST_WIDE = 2**20

# Ending a stage.

# The iterations over which progress is judged.
WINDOW = 10
# With inertia, twenty sweeps gain at most about this many times what one does.
MOST_GAIN_IN_PACES = 100
# An attempt within this factor of an earlier one's error is expected to overtake it soon.
NEAR = 1.3
# After so many iterations, a window that keeps this share of the error is crawling.
LONG, CRAWL = 70, 0.75
# The share of the error that a window must gain to justify swelling weights.
WORTHWHILE = 0.05
# The share of `max_iter` after which a start goes straight to the last stage.
LATE = 0.8
# The screen for outliers need not be exact, and must leave some of the iterations.
SCREEN_TOL, SCREEN_SHARE = 1e-4, 0.8
