"""Reading an input without fitting it."""

from mpiparo.data.labelled import LabelledTensor, read_whole
from mpiparo.data.options import DataOptions
from mpiparo.formats.hints import Words


def read(
    data: object,
    *,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    missing_value: float | None = None,
) -> LabelledTensor:
    """Read a whole input into this process's memory, just as `decompose` would read it.

    The arguments are those of `decompose`.

    Examples
    --------
    >>> import mpiparo
    >>> tensor = mpiparo.read({"river": [[1, 2, 3], [4, 5, 6]], "lake": [[7, 8, 9], [0, 1, 2]]})
    >>> tensor.shape, tensor.axes[0].values.tolist()
    ((2, 2, 3), ['river', 'lake'])
    """
    return read_whole(DataOptions.among(locals(), data))
