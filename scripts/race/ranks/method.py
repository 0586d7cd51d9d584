# Usage: python3 method.py WORK:BYTES:BATCH:WARM:SAMPLES...
# One rank of mpi4py. method.js describes the method. It and method.c are the same, step for step: change all three.
import json
import sys
from time import perf_counter_ns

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


def allocate(batch, count):
    for _ in range(batch):
        inputs.append((numpy.empty(count), MPI.DOUBLE))
        outputs.append((numpy.empty(count), MPI.DOUBLE))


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


def is_right(work, output):
    if work == "allreduce":
        return is_ramp(output, ranks * (stamp + (ranks - 1) / 2), ranks)
    # A stream fills only rank 1's outputs.
    return (work == "stream" and rank == 0) or is_ramp(output, stamp + 1 - rank, 1)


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


def time_allreduce():
    allreduce = world.Allreduce
    start = perf_counter_ns()
    for source, sink in zip(inputs, outputs):
        allreduce(source, sink)
    return perf_counter_ns() - start


TIMERS = {"ping-pong": time_ping_pong, "sendrecv": time_sendrecv, "stream": time_stream, "allreduce": time_allreduce}


def sample(work, size, batch):
    global stamp
    for call, (array, _) in enumerate(inputs):
        write_ramp(array, stamp + call + rank)
    world.Barrier()
    world.Barrier()
    ns = TIMERS[work]()
    world.Barrier()
    for array, _ in outputs:
        if not is_right(work, array):
            raise RuntimeError(f"rank {rank}: wrong result: {work} of {size} bytes")
        stamp += 1
    return ns / batch


def run(heat):
    work, *numbers = heat.split(":")
    size, batch, warm, samples = map(int, numbers)
    allocate(batch, size // RAMP.itemsize)
    times = numpy.array([sample(work, size, batch) for _ in range(warm + samples)][warm:])
    release()
    if samples == 0:
        return
    world.Allreduce(MPI.IN_PLACE, times, MPI.MAX)
    if rank == 0:
        print(json.dumps({"bytes": size, "samples": times.round(1).tolist()}))


def abort(*exception):
    sys.__excepthook__(*exception)
    world.Abort(1)


# A rank that raises would otherwise wait in MPI_Finalize for a peer that waits for its next message.
sys.excepthook = abort
for heat in sys.argv[1:]:
    run(heat)
