"""Long pieces of work side by side, each in one of torch's threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def side_by_side(
    work: Callable[[Piece, threading.Event], Result], pieces: Sequence[Piece]
) -> list[Result]:
    """`work` on each of the pieces. It should give up soon after its event is set.

    That happens when the caller is interrupted, or another piece has raised an error.
    """
    threads, stop = torch.get_num_threads(), threading.Event()
    if threads == 1 or len(pieces) == 1:
        return [work(piece, stop) for piece in pieces]
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        return [each.result() for each in [pool.submit(work, piece, stop) for piece in pieces]]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # It is also what any new thread begins with.
