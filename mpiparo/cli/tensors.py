"""The commands that write tensors: generate and reconstruct."""

import warnings
from argparse import Namespace
from collections.abc import Callable

import mpiparo
from mpiparo import problems
from mpiparo.arrays import format_shape
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import given, keywords_for
from mpiparo.data.distribution import surroundings
from mpiparo.errors import DataWarning, InputError
from mpiparo.formats.export import export_format, export_model
from mpiparo.formats.files import check_writable
from mpiparo.formats.tensor_file import write_tensor
from mpiparo.results.reconstruction import check_room, spread_over, tensor_path


def generate(arguments: Namespace, console: Console) -> Exit:
    world, truth = console.world, getattr(arguments, "truth", None)

    def prepare() -> problems.Problem:
        check_writable(tensor_path(arguments.output), replace=arguments.force)
        if truth is not None:
            export_format(truth)
            check_writable(truth, replace=arguments.force, keep=[arguments.output])
        problem = _problem(arguments)
        check_room(arguments.output, problem.shape, dtype, "Give smaller sizes.")
        return problem

    dtype = getattr(arguments, "dtype", "float64")
    problem = world.on_root(prepare)
    with surroundings(world):
        write_tensor(
            arguments.output, world, spread_over(world, problem.shape, dtype, problem.tensor)
        )
    if truth is not None:
        world.on_root(lambda: export_model(problem.model, truth))
    console.say(f"Saved a {format_shape(problem.shape)} tensor in {arguments.output}.")
    facts = {"shape": problem.shape, "rank": problem.model.rank, "seed": problem.seed}
    console.answer(facts | {"output": arguments.output})
    return Exit.FINISHED


def _problem(arguments: Namespace) -> problems.Problem:
    if arguments.family == "matmul":
        sizes = [size for part in arguments.sizes for size in part]
        if len(sizes) != 3:
            raise InputError(f"matmul got {len(sizes)} sizes. Give three, such as 2 3 2.")
        return problems.matmul(*sizes)
    family: Callable[..., problems.Problem] = getattr(problems, arguments.family)
    keywords = keywords_for(family, arguments)
    if hasattr(arguments, "shape"):
        keywords["shape"] = [size for part in arguments.shape for size in part]
    return family(**keywords)


def _data_of(arguments: Namespace) -> dict[str, list[str]]:
    return given(arguments, "residual", "fill")


def _result_of(arguments: Namespace) -> str:
    """The result, which argparse counts among the data's paths if it comes after them."""
    if hasattr(arguments, "result"):
        return arguments.result
    paths = max(_data_of(arguments).values(), key=len, default=[])
    if len(paths) < 2:
        raise InputError(
            "the following arguments are required: RESULT. See `mpiparo reconstruct --help`."
        )
    return paths[-1]


def reconstruct(arguments: Namespace, console: Console) -> Exit:
    keywords = keywords_for(mpiparo.reconstruct, arguments)
    result = console.world.on_root(lambda: _result_of(arguments))
    if not hasattr(arguments, "result"):
        keywords |= {name: paths[:-1] for name, paths in _data_of(arguments).items()}
    output, comm = arguments.output, console.world.comm
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        mpiparo.reconstruct(result, output, **keywords, comm=comm)
    texts = [str(each.message) for each in caught or () if each.category is DataWarning]
    console.warn(*texts)
    console.say_saved(output)
    console.answer({"output": output} | ({"warnings": texts} if texts else {}))
    return Exit.FINISHED
