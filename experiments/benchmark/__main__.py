"""Print the benchmark's tables. Run it on an otherwise idle machine."""

import argparse

import torch

from experiments.benchmark import cuts, frontier, funds, jobs, peers, size, solvers

names = [job.__name__ for group in (frontier, funds, jobs, peers, cuts, size, solvers) for job in group.JOBS]
parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
parser.add_argument("jobs", nargs="*", help=f"some of: {', '.join(names)}; by default all")
wanted = parser.parse_args().jobs or names
if unknown := set(wanted) - set(names):
    parser.error(f"no job is called {unknown.pop()}")

print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
header = None
for group in (jobs, funds, peers, cuts, frontier, size, solvers):
    if chosen := [job for job in group.JOBS if job.__name__ in wanted]:
        if header != (header := group.HEADER):
            print(f"\n{header}")
        for job in chosen:
            for line in job():
                print(line, flush=True)
