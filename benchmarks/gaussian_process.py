"""A fit beside scikit-learn's, and a knowledge-gradient step beside a public optimizer's.

Both come with: pip install bayesian-optimization
"""

import warnings
from importlib.util import find_spec

import numpy as np

from benchmarks.knowledge_gradient import TASKS, public_optimizer
from benchmarks.tools import side_by_side, table
from pdeopt import Case
from pdeopt.models import Simulator
from pdeopt.optimizers import optimizer_named
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.surrogates import GaussianProcess


def fits(count: int, size: int) -> list[object]:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    rng = np.random.default_rng(0)
    points = rng.random((count + 500, size))
    truth = np.sin(3 * points[:, 0]) + points**2 @ (1 / np.arange(1, size + 1))
    data = points[:count], truth[:count] + rng.normal(0, 0.02, count)
    kernel = ConstantKernel() * RBF(np.ones(size)) + WhiteKernel(0.03)
    theirs = GaussianProcessRegressor(kernel, normalize_y=True)
    earlier = GaussianProcess.fit(data[0][:-1], data[1][:-1]).hyperparameters
    seconds = side_by_side(
        {
            "fresh": lambda: GaussianProcess.fit(*data),
            "warm": lambda: GaussianProcess.fit(*data, start=earlier, iterations=4),
            "theirs": lambda: theirs.fit(*data),
        },
        rounds=3,
    )
    means = GaussianProcess.fit(*data).mean(points[count:]), theirs.predict(points[count:])
    errors = (float(np.std(mean - truth[count:])) for mean in means)
    return [count, size, *(1e3 * entry for entry in seconds.values()), *errors]


def steps() -> dict[str, float]:
    """Steps from the same 200 points. Ours are the first, so they fit afresh: their dearest."""
    task = TASKS["rosenbrock-20"]
    model = Simulator(task.function, tuple(task.draws(0, 1)[0]), -2.048, 2.048)
    contenders = {}
    for name in ("kg", "active-kg"):
        method = optimizer_named(name, initial=200, alternatives=1000)
        search = Case(model, method, 300).search(Pool(model, Group(model.build())))
        while search.evaluator.cost < 200:
            search.advance()
        stored = search.stored()
        contenders[name] = lambda s=search, at=stored: (s.restore(at), s.advance())
    public = public_optimizer(task, 0)
    for point in stored["state"]["points"]:
        public.probe(4.096 * point - 2.048, lazy=False)
    return side_by_side(contenders | {"bayesian-optimization": public.suggest}, rounds=3)


def main() -> None:
    if not find_spec("bayes_opt"):
        print("Not measured: this needs `pip install bayesian-optimization`.")
        return
    warnings.simplefilter("ignore")
    header = ["points", "variables", "fresh, ms", "warm, ms", "scikit-learn, ms", "error", "its"]
    table("A likelihood fit", header, (fits(*shape) for shape in ((60, 4), (200, 20))))
    seconds = steps()
    table(
        "One step with 200 points, 20 variables and 1,000 alternatives",
        ["method", "seconds", "over the public optimizer's"],
        ([name, time, time / seconds["bayesian-optimization"]] for name, time in seconds.items()),
    )


if __name__ == "__main__":
    main()
