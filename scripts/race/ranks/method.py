# Usage: python3 method.py WORK:BYTES:BATCH:WARM:SAMPLES...
# One rank of mpi4py. method.js describes the method. It and method.c are the same, step for step: change all three.
import json
import sys
from functools import partial
from time import monotonic_ns, perf_counter_ns

import mpi4py
import numpy

# By default mpi4py asks for MPI_THREAD_MULTIPLE, under which Open MPI takes locks in every call.
mpi4py.rc.threads = False
from mpi4py import MPI

world = MPI.COMM_WORLD
rank, ranks = world.rank, world.size
# Each holds (array, datatype) pairs, which spare mpi4py a look-up of the datatype in each call.
inputs, outputs = [], []
reply = (numpy.zeros(1), MPI.DOUBLE)
stamp = 0

# Ramps are written and checked in pieces, since a temporary as large as the array would push it out of the cache.
PIECE = 2048
RAMP = numpy.arange(PIECE, dtype=numpy.float64)


def allocate(work, batch, count):
    input_blocks = ranks if work in ("reduce-scatter", "scatter", "alltoall") else 1
    output_blocks = ranks if work in ("gather", "allgather", "alltoall") else 1
    for _ in range(batch):
        inputs.append((numpy.empty(count * input_blocks), MPI.DOUBLE))
        outputs.append((numpy.empty(count * output_blocks), MPI.DOUBLE))


def release():
    inputs.clear()
    outputs.clear()


def pieces(array):
    return ((offset, array[offset : offset + PIECE]) for offset in range(0, len(array), PIECE))


def write_ramp(array, first):
    for offset, piece in pieces(array):
        numpy.add(RAMP[: len(piece)], first + offset, out=piece)


def is_ramp(array, first, step):
    steps = step * RAMP[: len(array)]
    return all((piece == steps[: len(piece)] + (first + step * offset)).all() for offset, piece in pieces(array))


def first_of(owner):
    return stamp + owner / 8


def is_sum(output, terms, offset):
    return is_ramp(output, terms * ((first_of(0) + first_of(terms - 1)) / 2 + offset), terms)


def is_gathered(output, count, offset):
    blocks = enumerate(output.reshape(ranks, count))
    return all(is_ramp(block, first_of(owner) + offset, 1) for owner, block in blocks)


def is_right(work, output, count):
    match work:
        case "barrier":
            return True
        case "stream" | "broadcast":
            return rank == 0 or is_ramp(output, first_of(0), 1)
        case "reduce":
            return rank > 0 or is_sum(output, ranks, 0)
        case "allreduce":
            return is_sum(output, ranks, 0)
        case "reduce-scatter":
            return is_sum(output, ranks, rank * count)
        case "scan":
            return is_sum(output, rank + 1, 0)
        case "gather":
            return rank > 0 or is_gathered(output, count, 0)
        case "scatter":
            return is_ramp(output, first_of(0) + rank * count, 1)
        case "allgather":
            return is_gathered(output, count, 0)
        case "alltoall":
            return is_gathered(output, count, rank * count)
        case _:
            return is_ramp(output, first_of(1 - rank), 1)


def check_barriers(batch):
    entered, left = numpy.empty(batch), numpy.empty(batch)
    for call in range(batch):
        entered[call] = monotonic_ns()
        world.Barrier()
        left[call] = monotonic_ns()
    world.Allreduce(MPI.IN_PLACE, entered, MPI.MAX)
    if (left < entered).any():
        raise RuntimeError(f"rank {rank}: wrong result: barrier")


# The timed loops use local names and positional arguments, which are Python's fastest.
def time_ping_pong():
    send, recv = world.Send, world.Recv
    start = perf_counter_ns()
    if rank == 0:
        for source, sink in zip(inputs, outputs):
            send(source, 1)
            recv(sink, 1, 0)
    else:
        for source, sink in zip(inputs, outputs):
            recv(sink, 0, 0)
            send(source, 0)
    return (perf_counter_ns() - start) / 2


def time_sendrecv():
    sendrecv, peer = world.Sendrecv, 1 - rank
    start = perf_counter_ns()
    for source, sink in zip(inputs, outputs):
        sendrecv(source, peer, 0, sink, peer, 0)
    return perf_counter_ns() - start


def time_stream():
    isend, irecv, wait_all = world.Isend, world.Irecv, MPI.Request.Waitall
    start = perf_counter_ns()
    if rank == 0:
        wait_all([isend(source, 1) for source in inputs])
        world.Recv(reply, 1, 0)
    else:
        wait_all([irecv(sink, 0, 0) for sink in outputs])
        world.Send(reply, 0)
    return perf_counter_ns() - start


def time_barrier():
    barrier = world.Barrier
    start = perf_counter_ns()
    for _ in inputs:
        barrier()
    return perf_counter_ns() - start


def time_broadcast():
    broadcast = world.Bcast
    start = perf_counter_ns()
    for array in inputs if rank == 0 else outputs:
        broadcast(array)
    return perf_counter_ns() - start


def time_collective(collective):
    start = perf_counter_ns()
    for source, sink in zip(inputs, outputs):
        collective(source, sink)
    return perf_counter_ns() - start


TIMERS = {
    "ping-pong": time_ping_pong,
    "sendrecv": time_sendrecv,
    "stream": time_stream,
    "barrier": time_barrier,
    "broadcast": time_broadcast,
    "reduce": partial(time_collective, world.Reduce),
    "allreduce": partial(time_collective, world.Allreduce),
    "reduce-scatter": partial(time_collective, world.Reduce_scatter_block),
    "scan": partial(time_collective, world.Scan),
    "gather": partial(time_collective, world.Gather),
    "scatter": partial(time_collective, world.Scatter),
    "allgather": partial(time_collective, world.Allgather),
    "alltoall": partial(time_collective, world.Alltoall),
}


def sample(work, size, batch):
    global stamp
    for call, (array, _) in enumerate(inputs):
        write_ramp(array, first_of(rank) + call)
    world.Barrier()
    world.Barrier()
    ns = TIMERS[work]()
    world.Barrier()
    for array, _ in outputs:
        if not is_right(work, array, size // RAMP.itemsize):
            raise RuntimeError(f"rank {rank}: wrong result: {work} of {size} bytes")
        stamp += 1
    return ns / batch


def run(heat):
    work, *numbers = heat.split(":")
    size, batch, warm, samples = map(int, numbers)
    allocate(work, batch, size // RAMP.itemsize)
    times = numpy.array([sample(work, size, batch) for _ in range(warm + samples)])
    release()
    if work == "barrier":
        check_barriers(batch)
    world.Allreduce(MPI.IN_PLACE, times, MPI.MAX)
    if rank == 0 and samples > 0:
        print(json.dumps({"bytes": size, "samples": times[warm:].round(1).tolist()}))


def abort(*exception):
    sys.__excepthook__(*exception)
    world.Abort(1)


# A rank that raises would otherwise wait in MPI_Finalize for a peer that waits for its next message.
sys.excepthook = abort
for heat in sys.argv[1:]:
    run(heat)
