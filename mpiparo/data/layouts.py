"""What each layout costs in memory, messages and time, and which to take. Pure arithmetic."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

from mpiparo import defaults
from mpiparo.arrays import Shape, format_bytes, format_shape
from mpiparo.data.core import LEAST_SHARED_CORE
from mpiparo.data.grid import balanced_grid
from mpiparo.data.subspaces import half_done
from mpiparo.errors import InputError
from mpiparo.kernels.factor_team import is_high_rank
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.unfolding import DATA_ROOM, components_at_once, partial_size

# The share of a tensor that a node may spend on partial contractions of PARO's residue.
RESIDUE_ROOM = 0.3
# The past models of a factored residue: their usual count, and the limits on the room for them.
TYPICAL_PAST = 18
_FEWEST_PAST, _ENOUGH_PAST, _MOST_PAST = 16, 64, 256
# Up to this many entries, a copy for each process costs less than any cooperation.
_SMALL = 2**20
_BATCH_ENTRIES = 2**18
_BATCH_ROOM = 2**23
_LARGEST_BATCH = 256
_NEGLIGIBLE_SECONDS = 0.01
# The interpreter's seconds for a sweep, or for one step of conjugate gradients; and such steps.
_OVERHEAD = 1.5e-4
_CG_STEPS = 25
# A pass over an array's entry takes as long as this many floating-point operations.
_PASS = 40
_WORTHWHILE_SPEED_UP = 1.25
NO_GAIN = (
    "More processes cannot speed up one start of so small a fit. "
    "Give --starts, so that each process has starts of its own."
)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A decomposition. `residue` says whether PARO runs on the full tensor; `core` is Tucker's.

    `by_index` says that each index has an R × R system of its own, however large that is.
    `sketches` says that a stream may be compressed, and `form` is that of the residue.
    `obstacles` names what rules out sparse storage, for each
    meaning of absent entries, or "streamed" storage; `obstacles_with_gaps` if entries are missing.
    """

    shape: Shape
    rank: int
    itemsize: int = 8
    residue: bool = True
    form: str = "auto"
    newton: bool = False
    masked: bool = False
    by_index: bool = False
    starts: int = 1
    core: Shape | None = None
    sketches: bool = False
    obstacles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    obstacles_with_gaps: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def is_factored(self) -> bool:
        return self.residue and self.form == "factored"

    def with_gaps(self) -> "Job":
        obstacles = {**self.obstacles_with_gaps, **self.obstacles}
        return dataclasses.replace(self, masked=True, obstacles=obstacles)


def dense_job(
    shape: Shape, rank: int, name: str, masked: bool = False, streams: bool = False
) -> Job:
    """Sweeps for something, of that name, that has no sparse form."""
    obstacles = dict.fromkeys([*defaults.ABSENT, *["streamed"] * (not streams)], name)
    return Job(shape=shape, rank=rank, residue=False, masked=masked, obstacles=obstacles)


@dataclass(frozen=True, kw_only=True)
class Machine:
    """Where a job runs. A node's bytes and GB/s, a process's Gflop/s, and latency in µs.

    `unused` is what the system's own limit leaves beyond that which is in use already.
    """

    nodes: int = 1
    processes_per_node: int = 1
    shared_memory: bool = True
    memory: float = math.inf
    memory_source: str = "no known limit"
    unused: float = math.inf
    window_room: float = math.inf
    gflops: float = defaults.GFLOPS
    bandwidth: float = defaults.BANDWIDTH_GB
    latency: float = defaults.LATENCY_MICROSECONDS

    @property
    def processes(self) -> int:
        return self.nodes * self.processes_per_node

    @property
    def spare_memory(self) -> float:
        return min(self.memory, max(self.unused, self.memory / 20))


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One layout's cost. The bytes are those that process 0 passes to collectives.

    Of an iteration's seconds, some go into messages, and some into work that every process repeats.
    """

    layout: str
    memory_per_node: float
    bytes_per_iteration: float
    seconds_per_iteration: float
    message_seconds: float
    repeated_seconds: float
    fits: bool
    residue: str | None = None
    residue_reason: str | None = None


def batch_size(shape: Shape, rank: int, room: int = 0) -> int:
    """How many starts advance at once in the `starts` layout, if each needs `room` entries more."""
    entries = math.prod(shape) + rank * (sum(shape) + partial_size(shape))
    return min(_LARGEST_BATCH, max(1, min(_BATCH_ENTRIES // entries, _BATCH_ROOM // (room + 1))))


def has_copies(job: Job, layout: str, processes: int) -> bool:
    """Whether each process gets all of a tensor, since its factors take more room anyway."""
    small = math.prod(job.shape) <= 8 * job.rank * sum(job.shape)
    sweeps = not (job.residue or job.masked) and is_high_rank(job.rank, sum(job.shape))
    return layout == "components" and processes > 1 and small and sweeps


def is_whole_on_nodes(cost: Estimate, machine: Machine) -> bool:
    """Whether each node gets all of a tensor, which its processes contract by components."""
    return (cost.layout, cost.residue) == ("components", "factored") and machine.processes > 1


def most_past_models(shape: Shape, rank: int, stored: Shape) -> int:
    """How many a factored residue keeps, for data that is `stored` in an array of that shape."""
    each = rank * sum(shape)
    least = min(max(2**25 // each, _FEWEST_PAST), _ENOUGH_PAST)
    return min(max(max(math.prod(stored) // 8, 2**21) // each, least), _MOST_PAST)


def estimate(job: Job, machine: Machine, layout: str) -> Estimate:
    """The cost of a job in one layout, with the form of the residue that suits it."""
    if not job.residue:
        return _estimate(job, machine, layout)
    dense, factored = (
        _estimate(dataclasses.replace(job, form=form), machine, layout)
        for form in defaults.RESIDUES
    )
    if job.form != "auto":
        found, why = factored if job.is_factored else dense, "as asked"
    elif job.masked:
        found, why = dense, "gaps, weights and losses need it"
    elif layout == "components" and _islands(machine) > 1:
        found, why = factored, "a dense one would have to cross between nodes"
    elif not dense.fits and factored.memory_per_node < dense.memory_per_node:
        found, why = factored, "a dense one would not fit in memory"
    else:
        found, why = dense, "it fits in memory, and no tensor-sized message crosses between nodes"
    return dataclasses.replace(found, residue_reason=why)


def _islands(machine: Machine) -> int:
    """The groups of processes that share memory."""
    return machine.nodes if machine.shared_memory else machine.processes


def _estimate(job: Job, machine: Machine, layout: str) -> Estimate:
    team = 1 if layout == "starts" else machine.processes
    block = balanced_grid(job.shape, team).largest_block
    by_component = layout == "components" and job.residue and team > 1
    is_dense = job.residue and not job.is_factored
    tensor = math.prod(job.shape) * job.itemsize
    memory = _memory(job, machine, block, by_component, team)
    memory += tensor * machine.processes_per_node * has_copies(job, layout, team)
    windows = 2 * tensor if is_dense else tensor + past_bytes(job, job.shape)
    windows *= by_component and machine.shared_memory
    shared, repeated, numbers = _factor_work(job, by_component)
    small = 8 * numbers * (team > 1)
    islands = _islands(machine) if team > 1 else 1
    large = 2 * tensor * (by_component and is_dense and islands > 1)
    work = math.prod(block) * job.rank
    if by_component:
        work = math.prod(job.shape) * -(-job.rank // team)
    # An Allreduce, or a long Bcast, moves about twice its length through each node's link.
    volume = 2 * (1 - 1 / islands) * (small + large) * islands / machine.nodes
    waits = (len(job.shape) + 6) * 2 * math.log2(team) * machine.latency * 1e-6
    messages = volume / (machine.bandwidth * 1e9) + waits
    passes = math.prod(block) * _PASS * (2 if is_dense or job.masked else 0.5)
    if by_component and job.is_factored:
        # However few its components are, each process goes twice over the whole tensor.
        passes = math.prod(job.shape) * _PASS / 2
    products = ((7 if is_dense or job.masked else 4.6) * work + passes) * job.itemsize / 8
    speed, steps = machine.gflops * 1e9, _CG_STEPS if job.newton else 1
    repeated = repeated / speed + steps * _OVERHEAD
    # Work on the factors is shared by components, so further processes wait.
    shared /= min(team, job.rank) if job.is_factored else team
    return Estimate(
        layout=layout,
        memory_per_node=memory,
        bytes_per_iteration=small + large,
        seconds_per_iteration=(products + shared) / speed + repeated + messages,
        message_seconds=messages,
        repeated_seconds=repeated,
        fits=memory <= machine.memory
        and (windows <= machine.window_room or machine.processes_per_node == 1),
        residue=job.form if job.residue else None,
    )


def past_bytes(job: Job, stored: Shape) -> int:
    """The most that the past models of a factored residue take."""
    count = most_past_models(job.shape, job.rank, stored) * job.is_factored
    return 8 * count * job.rank * sum(job.shape)


def _factor_work(job: Job, by_component: bool) -> tuple[float, float, float]:
    """An iteration's operations on the factors that are shared, and repeated; the numbers sent."""
    rank, order, entries = job.rank, len(job.shape), job.rank * (sum(job.shape) + 1)
    if job.residue and not job.newton:
        crossed, steps = 5 * TYPICAL_PAST * rank * entries * job.is_factored, 6 * _PASS * entries
        return (crossed + steps, 0, entries) if by_component else (crossed, steps, entries)
    steps = _CG_STEPS if job.newton else 1
    products = (8 * steps if job.newton else 3) * rank * entries + order * rank**3 / 3
    if not is_high_rank(rank, sum(job.shape)):
        return 0, products + 4 * _PASS * entries * steps, entries
    sent = entries * (2 + 2 * steps * job.newton) + order * rank**2 / 2
    return products + 2 * _PASS * entries * steps, 2 * _PASS * entries * steps, sent


def gains_from_processes(job: Job, machine: Machine, layout: str) -> bool:
    """Whether the processes make an iteration, of the stages that take longest, clearly quicker."""
    if layout == "starts":
        return job.starts > 1
    if job.core and math.prod(job.shape) <= _SMALL and math.prod(job.core) < LEAST_SHARED_CORE:
        return False
    alone = dataclasses.replace(machine, nodes=1, processes_per_node=1)
    one, many = (estimate(job, m, layout).seconds_per_iteration for m in (alone, machine))
    return one > _WORTHWHILE_SPEED_UP * many


def _memory(job: Job, machine: Machine, block: Shape, by_component: bool, team: int) -> float:
    size, entries, crowd = math.prod(job.shape), math.prod(block), machine.processes_per_node

    def partials(shape: Shape, room: float, count: int) -> int:
        at_once = -(-count // -(-count // components_at_once(shape, room)))
        return at_once * partial_size(shape)

    # Gaps need the residual and the mask as numbers, and Gauss-Newton a residual near an exact fit.
    working: float = crowd * (
        entries * (2 * job.masked or job.newton)
        + partials(block, max(entries, DATA_ROOM), job.rank)
    )
    past = past_bytes(job, job.shape) / job.itemsize
    if by_component:
        sharers = crowd if machine.shared_memory else 1
        own = partials(job.shape, RESIDUE_ROOM * size / sharers, -(-job.rank // machine.processes))
        # The blocks lie within a node's copy of the data.
        once = size + past - sharers * entries if job.is_factored else 2 * size
        working = max(working * job.newton, once * crowd / sharers + crowd * own)
    elif job.residue:
        own = partials(block, RESIDUE_ROOM * entries, job.rank)
        own += int(past / team) if job.is_factored else 2 * entries
        working = max(working * job.newton, crowd * own)
    if job.core is not None:
        # Every process has the core, in double precision, and working copies of it.
        copies = max(4 * math.prod(job.core), 3 * half_done(job.shape, job.core))
        working = max(working, crowd * (entries / 2 + copies * 8 / job.itemsize))
    # The report on any model compares its components in pairs.
    working = max(working, crowd * job.rank**2 * (len(job.shape) + 1) * 8 / job.itemsize)
    squares = (
        job.rank**2 * (len(job.shape) + 3) * (len(job.shape) if job.newton else not job.residue)
    )
    squares += job.by_index * 2 * job.rank**2 * max(job.shape)
    factors = 8 * (job.rank * sum(job.shape) * (16 if job.newton else 6) + squares)
    data = entries * (job.itemsize + job.masked)
    return working * job.itemsize + crowd * (data + factors + 6 * TILE * job.itemsize)


def choose(job: Job, machine: Machine, layout: str = "auto") -> tuple[str, str]:
    """The layout to use and the reason for it. Refuses a job that would not fit."""
    costs = {name: estimate(job, machine, name) for name in defaults.LAYOUTS}
    reason = "as asked"
    if layout == "auto":
        layout, reason = _prefer(job, machine, costs)
    if not costs[layout].fits:
        raise InputError(_refusal(job, machine, costs, layout))
    return layout, reason


def _prefer(job: Job, machine: Machine, costs: dict[str, Estimate]) -> tuple[str, str]:
    components, slabs = costs["components"], costs["slabs"]
    if job.starts > 1 and math.prod(job.shape) <= _SMALL and costs["starts"].fits:
        return "starts", "several starts on a small tensor"
    is_cramped = (
        components.residue != slabs.residue and machine.nodes == 1 and machine.shared_memory
    )
    if not components.fits or (is_cramped and slabs.residue == "dense" and slabs.fits):
        return "slabs", "components would not fit in memory"
    tolerable = 2 * slabs.seconds_per_iteration + _NEGLIGIBLE_SECONDS
    if components.seconds_per_iteration > tolerable and slabs.fits:
        if 2 * components.message_seconds > components.seconds_per_iteration:
            return "slabs", "the messages of components would dominate"
        return "slabs", "components would leave most processes waiting"
    return "components", "it fits, and its messages cost little"


def _refusal(job: Job, machine: Machine, costs: dict[str, Estimate], layout: str) -> str:
    need = costs[layout].memory_per_node
    if need <= machine.memory:
        return (
            f"the {layout} layout needs more shared memory than the "
            f"{format_bytes(machine.window_room)} free in /dev/shm. Use --layout slabs."
        )
    remedies = ["--layout slabs"] if costs["slabs"].fits else ["more nodes"]
    if costs[layout].residue == "dense" and job.form == "dense" and not job.masked:
        remedies.insert(0, "--residue factored")
    if job.rank**2 + job.rank * sum(job.shape) > math.prod(job.shape):
        remedies.insert(0, "a lower rank")
    elif job.itemsize == 8:
        remedies.append("--dtype float32")
    obstacle = None if costs["slabs"].fits else job.obstacles.get("streamed")
    return (
        f"a {format_shape(job.shape)} tensor at rank {job.rank} needs {format_bytes(need)} of "
        f"memory per node in the {layout} layout, but {machine.memory_source} is "
        f"{format_bytes(machine.memory)}. Use {' or '.join(remedies)}; see `mpiparo plan`."
    ) + f" It cannot be streamed from its file with {obstacle}." * bool(obstacle)
