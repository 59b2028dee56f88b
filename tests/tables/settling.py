"""Tables written from columns, and the lines that a stop offers."""

import pytest

from torchsmc import InputError


def csv(columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def offered(load, *named):
    """The two lines that `load` stops with, in a message that has each of `named`."""
    with pytest.raises(InputError) as stopped:
        load()
    message, *lines = str(stopped.value).split("\n")
    assert all(text in message for text in named), message
    assert len(lines) == 2
    return [line.strip() for line in lines]
