"""Tables 1 to 8 of Koivu and Pennanen (2008), beside ours: ``python -m experiments.paper``.

The paper is "Galerkin methods in dynamic stochastic programming". Our runs are the bundled configs.
"""

import argparse
import textwrap
from dataclasses import dataclass, replace

import torchgal as tg
from torchgal.cli.job import prepare
from torchgal.optimum.trees import tree_bound, tree_policy


@dataclass(frozen=True)
class Published:
    """The paper's figures for one problem: ``table`` numbers its timings, and the next table holds its results."""

    table: int
    strategies: int
    seconds: tuple[int, int]
    means: tuple[float, ...]
    bounds: tuple[float, ...] = ()


PAPER = {
    "swing": Published(1, 108, (125, 210), (0.5861, 0.5866, 0.5892, 0.5846), (0.5900, 0.5952, 0.5931, 0.5838)),
    "portfolio": Published(3, 20, (22, 6), (0.2345, 0.2348, 0.2346, 0.2304), (0.2358, 0.2378, 0.2360, 0.2303)),
    "consumption": Published(5, 106, (88, 480), (2.2811, 2.2796, 3.2481, 2.2795), (2.2812, 2.2804, 3.2482, 2.2795)),
    "hedging": Published(7, 18, (280, 110), (7.3709, 7.4351, 8.5517, 8.4078)),
}

QUICK = {"training.scenarios": 512, "evaluation.scenarios": 2048}


def show(title, header, rows, *notes):
    """Print a table whose ``rows`` map labels to cells, and then its notes."""
    print(f"\n{title}")
    for label, cells in {"": header, **rows}.items():
        print(f"  {label:<32}" + "".join(f"{cell:>15}" for cell in cells))
    for note in notes:
        print(textwrap.fill(note, 96, initial_indent="  ", subsequent_indent="  "), flush=True)


def digits(figures):
    return [f"{figure:.4f}" for figure in figures]


def figure_rows(label, estimates):
    """Return the rows of means and of bounds. A star marks a bound that is not reliable."""
    bounds = [f"{'*' * (not each.reliable)}{each.bound:.4f}" for each in estimates]
    return {f"{label}, mean": digits(each.estimate for each in estimates), f"{label}, 99% bound": bounds}


def show_times(name, job, result):
    paper, ours = PAPER[name], [f"{result.seconds[step]:.2f}" for step in ("simulate", "train", "evaluate")]
    same = (len(job.basis), job.training["scenarios"]) == (paper.strategies, 5000)
    show(
        f"Table {paper.table}. {name.capitalize()}: seconds, with {len(job.basis)} strategies and "
        f"{job.training['scenarios']:,} scenarios",
        ["Simulation", "Optimisation", "Evaluation"],
        {"paper": [*paper.seconds, "-"], "ours": ours},
        (
            "Comparable in size, but not in machine:"
            if same
            else "Not comparable, as the paper has 5,000 scenarios; also"
        )
        + " the paper ran MATLAB 7.3 at 1.7 GHz.",
    )


def with_trees(name, quick):
    """Print the two tables of swing, portfolio or consumption. The tree is a baseline, on common scenarios."""
    job, paper = prepare(name, QUICK if quick else {}), PAPER[name]
    source, trees = job.sources.evaluation, 8 if quick else 1000
    tree = tree_policy(job.problem, source, 4 if quick else None)
    job = replace(job, problem=replace(job.problem, baselines={"tree": tree.basis.parts[0]}))
    result = job.evaluate(job.train())
    by_trees = tree_bound(job.problem, source, 2 if quick else None, trees)
    result = result.with_optimum(by_trees if quick else tg.bound_optimum(job.problem, source, "auto"))
    ours = [result.policy, result.baselines["tree"], result.best_basis, result.optimum]

    def excess(means):
        return [f"{mean / means[3] - 1:.2%}" for mean in means[:3]]

    show_times(name, job, result)
    show(
        f"Table {paper.table + 1}. {name.capitalize()}: the objective (lower is better)",
        ["Galerkin", "Tree", "Best basis", "Lower bound"],
        {"paper, mean": digits(paper.means), "paper, 99% bound": digits(paper.bounds)}
        | figure_rows("ours", ours)
        | {"paper, above the lower bound": excess(paper.means)}
        | {"ours, above the lower bound": excess([each.estimate for each in ours])},
        "Not comparable digit for digit: the paper gives no parameters, so these are our own. The order of the columns is "
        "comparable.",
        f"Tree: one {tree.basis.names[0]}, solved in {sum(tree.fit.seconds.values()):.1f} s. Lower bound: by the "
        f"{result.optimum.method} in {result.optimum.seconds:.1f} s. By the paper's method it is {by_trees.bound:.4f}, from "
        f"{trees:,} random trees in {by_trees.seconds:.1f} s.",
        f"On common scenarios, Galerkin gains {gain(result.gain)} over the best basis strategy and "
        f"{gain(result.baselines['tree'].gain)} over the tree (± one standard error).",
    )


def gain(estimate):
    return f"{estimate.estimate:.5f} ± {estimate.stderr:.5f}"


def hedging(quick):
    """Print Tables 7 and 8: by the paper's method, then with the rare paths sampled, in evaluation and in training too."""
    sizes = QUICK if quick else {}
    job = prepare("hedging", sizes)
    policy = job.train()
    plain = job.evaluate(policy)
    show_times("hedging", job, plain)

    def prices(result):
        return [result.policy, result.best_basis, result.baselines["black_scholes"], result.baselines["leland"]]

    automatic = {"training.sampling": "auto", "evaluation.sampling": "auto", "evaluation.scenarios": None}
    careful = prepare("hedging", automatic | sizes)
    rows = {"paper": digits(PAPER["hedging"].means)} | figure_rows("paper's method", prices(plain))
    rows |= figure_rows("its true prices", prices(careful.evaluate(policy)))
    if not quick:
        rows |= figure_rows("trained on tails", prices(careful.evaluate(careful.train())))
        optimum = tg.bound_optimum(careful.problem, careful.sources.evaluation, "auto")
        rows |= figure_rows("lower bound", [optimum])
    show(
        "Table 8. Hedging: prices (lower is better)",
        ["Galerkin", "Best basis", "Black-Scholes", "Leland"],
        rows,
        "Comparable: the paper's row and \"paper's method\", which have the same parameters and plain sampling. Both "
        "miss the rare paths that set the price, so they are too low and vary much from seed to seed.",
        '"Its true prices" judges the same strategies with sampling "auto", which finds those paths.'
        + ' "Trained on tails" uses it in training too.' * (not quick),
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"some of {', '.join(PAPER)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small samples and trees, to see that everything runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.problems) - set(PAPER):
        parser.error(f"unknown problem {', '.join(sorted(unknown))}; the choices are {', '.join(PAPER)}")
    print(f"Koivu and Pennanen (2008), beside torchgal {tg.__version__}. A star marks a bound that is not reliable.")
    if options.quick:
        print("This quick run has small samples and small trees, so none of its figures is fit for comparison.")
    for name in options.problems or PAPER:
        if name == "hedging":
            hedging(options.quick)
        else:
            with_trees(name, options.quick)


if __name__ == "__main__":
    main()
