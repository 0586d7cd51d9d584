# Usage: python3 -m mpi4py.futures futures.py TASKS
# Prints the milliseconds that so many empty tasks take. layers.js does the same with map.
import sys
import time

from mpi4py.futures import MPIPoolExecutor


def work(task):
    return task


if __name__ == "__main__":
    tasks = range(int(sys.argv[1]))
    with MPIPoolExecutor() as executor:
        start = time.perf_counter()
        results = list(executor.map(work, tasks))
        elapsed = time.perf_counter() - start
    assert results == list(tasks)
    print(1000 * elapsed)
